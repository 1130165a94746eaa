"""Maps of other projections, extents and cells on one lattice, and distances on it."""

import json

import h5py
import numpy as np
import pytest
from rasterio import Affine, warp

import hpcsim
from experiments import network
from gis import NORTH, UTM, WEST, grid, middles, valley, write_raster
from helpers import command, data
from hpcsim.experiment.load import load_experiment
from hpcsim.experiment.source import read_source
from hpcsim.lattice.subdomain import Rect

BARE = network("A -> empty @ 1", species="empty A", steps=0, seed=1)
CELLS = np.arange(48, dtype="i2").reshape(6, 8)
equal = np.testing.assert_array_equal


@pytest.fixture
def tif(tmp_path):
    def tif(values=CELLS, keys=None, **options):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.tif"
        return {"file": str(write_raster(path, values, **options))} | (keys or {})

    return tif


def point(**keys):
    return load_experiment(read_source(BARE | keys)).points[0]


def placed(*maps, **keys):
    """The last map on the lattice, with NaN for no data, and the lattice's transform."""
    *_, file = point(
        maps={f"m{k}": one for k, one in enumerate(maps)}, **keys
    ).field_spec.files.values()
    values, missing = file.read(Rect(0, file.shape[0], 0, file.shape[1]))
    return np.where(missing, np.nan, file.numbers(values)), file.georeferencing.transform


def under(values, transform, x, y):
    """The cells in which these points lie, and which points are well inside their cell."""
    a, b, c, d, e, f = (~transform)[:6]
    places = np.array([d * x + e * y + f, a * x + b * y + c])
    rows, columns = np.floor(places).astype(int)
    inside = (places >= 0).all(0) & (rows < values.shape[0]) & (columns < values.shape[1])
    found = np.where(inside, values[rows * inside, columns * inside], np.nan)
    return found, (np.abs(places - places.round()) > 1e-3).all(0)


@pytest.mark.parametrize(
    ("transform", "crs"),
    [
        (grid(27.79875), UTM),
        (grid(30, WEST + 600, NORTH + 90), UTM),
        (Affine(29.886, 2.615, WEST, 2.615, -29.886, NORTH), UTM),  # turned by 5°
        (Affine(-20, 0, WEST + 3000, 0, 43, NORTH - 9001), UTM),
        (grid(0.0004, 16.26, 45.14), "EPSG:4326"),
        (grid(0.0004, 16.26 + 360, 45.14), "EPSG:4326"),
        (grid(35, 1_071_000, 5_024_000), "EPSG:32632"),
    ],
)
def test_each_site_takes_the_cell_under_its_middle(tif, transform, crs):
    values = np.random.default_rng(1).integers(0, 800, (280, 150), "i2")
    found, _ = placed(tif(np.ones((300, 100), "u1")), tif(values, transform=transform, crs=crs))
    x, y = middles((300, 100), grid(), to=crs)
    wanted, sure = under(values, transform, x + 360 * (360 < transform.c < 400), y)
    assert min(sure.mean(), 3 * np.isfinite(wanted).mean()) > 0.9
    equal(found[sure], wanted[sure])


def test_a_world_file_places_a_map(tif, tmp_path):
    other = tif(transform=grid(30, WEST + 60), crs=None, profile="BASELINE", tfw="YES")
    for beside in tmp_path.glob("*.aux.xml"):
        beside.unlink()
    equal(placed(tif(), other | {"fill": -1})[0], np.c_[-np.ones((6, 2)), CELLS[:, :6]])


def test_north_is_up_but_a_file_with_no_georeference_stays(tif):
    south_up = tif(CELLS[::-1], transform=Affine(30, 0, WEST, 0, 30, NORTH - 180))
    with pytest.warns(match="no geotransform"):
        nowhere = tif(transform=None, crs=None)
    for maps in [south_up], [tif(), south_up], [south_up, nowhere]:
        equal(placed(*maps)[0], CELLS)
        assert placed(*maps)[1] == grid()[:6]


def test_a_rotated_grid_is_kept_until_it_is_resampled(tif):
    turned = Affine(24, 18, WEST, 18, -24, NORTH)
    equal(placed(tif(transform=turned))[0], CELLS)
    found, transform = placed(tif(transform=turned), cell=7)
    assert (transform[:2], transform[3:5]) == ((7, 0), (0, -7))
    wanted, sure = under(CELLS, turned, *middles(found.shape, transform))
    equal(found[sure], wanted[sure])


def test_crop_cell_and_the_ways_to_resample(tif):
    crop = [WEST + 60, NORTH - 150, WEST + 240, NORTH - 30]
    part, transform = placed(tif(), crop=crop)
    equal(part, CELLS[1:5, 2:])
    assert transform == grid(30, WEST + 60, NORTH - 30)[:6]
    means = CELLS[1:5, 2:].reshape(2, 2, 3, 2).mean((1, 3))
    for method in "average", "bilinear":
        equal(placed(tif(keys={"resample": method}), crop=crop, cell=60)[0], means)
    classes = np.array([[1, 1, 1, 2, 2, 0], [1, 2, 2, 2, 1, 2], [1, 0, 0, 2, 2, 2]], "u1")
    equal(placed(tif(classes), cell=90)[0], [[2, 1]])
    equal(placed(tif(classes, {"resample": "mode"}), cell=90)[0], [[1, 2]])
    # Classes and fill come before the mean.
    keys = {"resample": "average", "classes": {1: 0.9, 2: 0}, "fill": 0}
    equal(placed(tif(classes, keys, nodata=0), cell=90)[0], [[0.5, 0.1]])
    equal(placed(tif(), tif(classes), grid="m1")[0], classes)


@pytest.mark.parametrize(
    ("transform", "crs", "cell", "side"),
    [
        (grid(0.001, 15, 60.02), "EPSG:4326", None, (55.8 * 111.41) ** 0.5),
        (grid(0.001, 15, 60.02), "EPSG:4326", 200, 200),
        (grid(100, 1.67e6, 8.4e6), "EPSG:3857", 200, 200),
        (grid(100, 9.8e5, 2e5), "EPSG:2263", 90, 90),  # in feet
        (Affine(20, 0, WEST, 0, -45, NORTH), UTM, None, 30),
    ],
)
def test_cells_become_squares_on_the_ground(tif, transform, crs, cell, side):
    source = tif(np.ones((40, 40), "u1"), transform=transform, crs=crs)
    found, own = placed(source, cell=cell)
    assert (found == 1).all()
    x, y = middles((2, 2), own, crs, "EPSG:4326")
    local = f"+proj=aeqd +lon_0={x[0, 0]} +lat_0={y[0, 0]} +datum=WGS84"
    sides = np.hypot(*warp.transform("EPSG:4326", local, x.ravel()[1:3], y.ravel()[1:3]))
    assert sides == pytest.approx([side, side], rel=2e-3)
    assert placed(source, cell=False)[1] == transform[:6]


@pytest.mark.parametrize("method", ["nearest", "average", "bilinear", "mode"])
def test_warping_does_not_depend_on_the_window(tif, method):
    rng = np.random.default_rng(1)
    degrees = {"transform": grid(0.0005, 16.26, 45.14), "crs": "EPSG:4326"}
    other = tif(rng.integers(0, 9, (200, 900), "i2"), {"resample": method}, **degrees)
    file = point(maps={"a": tif(np.ones((270, 1100), "u1")), "b": other}).field_spec.files["b"]
    whole = file.read(Rect(0, 270, 0, 1100))
    for rect in Rect(250, 260, 1000, 1100), Rect(101, 102, 7, 500), Rect(3, 270, 1023, 1025):
        for part, all_of_it in zip(file.read(rect), whole, strict=True):
            equal(part, all_of_it[rect.slices])


@pytest.mark.parametrize(
    ("keys", "other", "cause"),
    [
        ({}, {"crs": "EPSG:32632"}, "does not overlap the lattice"),
        ({}, {"crs": "EPSG:32648"}, "does not overlap the lattice"),
        ({}, {"transform": grid(30, WEST + 240)}, "does not overlap the lattice"),
        ({"crop": [16, 45, 17, 46]}, {}, r"lies outside .* covers \[600000, 4999820, 600240"),
        ({"crop": [WEST + 90, NORTH - 90, WEST, NORTH]}, {}, "west below east"),
        ({"cell": 0.0002}, {}, "would make 900,000 x 1,200,000 sites"),
        ({"cell": 5000}, {}, "would make 0 x 0 sites"),
        ({"grid": "c"}, {}, "no georeferenced map is called 'c'"),
        ({"cell": 60, "size": [6, 8]}, {}, "3 rows and 4 columns, but size"),
        ({"cell": 60, "maps": {"a": CELLS}}, {}, "cell needs a map that is georeferenced"),
    ],
)
def test_what_cannot_be_placed_is_refused(tif, keys, other, cause):
    with pytest.raises(hpcsim.InputError, match=cause):
        point(**{"maps": {"a": tif(), "b": tif(keys={"fill": 0}, **other)}} | keys)


def test_a_refusal_ends_every_rank_with_one_message(tif, tmp_path):
    one, far = (json.dumps(tif(**place)["file"]) for place in ({}, {"crs": "EPSG:32632"}))
    text = f'model = "cyclic"\nsteps = 1\nmaps.a.file = {one}\nmaps.b.file = {far}\n'
    (tmp_path / "x.toml").write_text(text)
    done = command("run", "x.toml", ranks=2, cwd=tmp_path)
    assert (done.code, done.err.count("does not overlap")) == (2, 1)
    assert "Traceback" not in done.err


def test_a_georeferenced_map_is_closed_but_a_periodic_run_resumes(run, tif):
    experiment = BARE | {"maps": {"a": tif()}}
    assert point(**experiment).domain.edges == ("closed", "closed")
    assert point(maps={"a": CELLS}).domain.edges == ("periodic", "periodic")
    path = run(experiment, edges="periodic")
    assert (
        hpcsim.run(experiment | {"cell": False}, path, resume=True, quiet=True).state == "finished"
    )


def test_a_reserve_with_no_data_outside_needs_fill(run, tif):
    reserve = tif((CELLS < 6).astype("u1"), nodata=0)
    assert "add fill = 0 to r" in hpcsim.plan(BARE | {"maps": {"a": tif(), "r": reserve}}).text
    found = data(run(BARE, maps={"a": tif(), "r": reserve | {"fill": 0}}, record={"zones": ["r"]}))
    assert (found["habitable_sites"].item(), found["zone_sites"].item()) == (48, 6)


def test_the_new_keys_can_be_swept(run, tif):
    sweep = {"cell": [30, 60], "maps.a.resample": ["nearest", "average"]}
    found = data(run(BARE, maps={"a": tif()}, sweep=sweep))
    assert found["habitable_sites"].ravel().tolist() == [48, 48, 12, 12]


def test_a_users_names_shadow_the_new_words(run):
    keys = {"maps": {"crop": "row < cell", "distance": "crop*grid"}, "habitat": "distance"}
    keys |= {"size": 5, "parameters": {"cell": 2, "grid": "cell"}, "sweep": {"cell": [1, 3]}}
    assert data(run(BARE | keys))["habitable_sites"].ravel().tolist() == [5, 15]


@pytest.mark.parametrize(
    "edges", ["closed", "periodic", ["closed", "periodic"], ["periodic", "closed"]]
)
@pytest.mark.parametrize(
    ("shape", "count"), [((23, 31), 1), ((23, 31), 25), ((1, 40), 2), ((4, 4), 0)]
)
def test_distance_is_that_to_the_nearest_of_all_marked_sites(run, edges, shape, count):
    marks = np.random.default_rng(count).permutation(np.prod(shape)).reshape(shape) < count
    apart = np.abs(np.indices(shape)[..., None] - np.argwhere(marks).T[:, None, None])
    for axis in np.flatnonzero(np.broadcast_to(edges, 2) == "periodic"):
        apart[axis] = np.minimum(apart[axis], shape[axis] - apart[axis])
    wanted = np.sqrt((apart**2).sum(0)).min(-1, initial=np.inf)
    found = data(run(BARE, maps={"m": marks, "d": "distance(m)"}, edges=edges))
    equal(found["map_values"][0, 0, 0], wanted.astype("f4"))


def test_distance_counts_a_mark_on_a_wall_but_no_cell_without_data(run):
    nan = np.nan
    maps = {"m": np.array([[0, 1, 1, 1, nan]]), "w": np.array([[nan, 1, 1, 1, 1]])}
    found = data(run(BARE, maps=maps | {"d": "distance(m == 0)"}, edges="closed"))
    equal(found["map_values"][0, 0, 0], [[nan, 1, 2, 3, nan]])


def test_a_rate_can_follow_a_distance(run):
    keys = {"size": [1, 9], "edges": "closed", "maps": {"d": "distance(column == 0)"}}
    keys |= {"steps": 1, "replicas": 600, "initial": {"A": 1}}
    left = data(run(BARE | keys, reactions=["A -> empty @ d/4"]))["counts"][0, :, -1, 1]
    chance = np.exp(-np.arange(9) / 4)
    assert abs(left.mean() - chance.sum()) < 4 * np.sqrt((chance * (1 - chance)).sum() / 600)


def test_three_maps_from_a_gis_make_one_experiment(run, tmp_path):
    experiment = valley(tmp_path)
    text = hpcsim.plan(experiment, plot=tmp_path / "x.svg").text
    assert "300 x 90 cells of 30 m from cover" in text
    assert "height: height.tif, warped from WGS 84 (average" in text
    assert "UTM zone 33N" in (tmp_path / "x.svg").read_text()
    with h5py.File(run(experiment)) as file:
        for kept in file["map_files"].values():
            assert (kept.shape, tuple(kept.attrs["transform"])) == ((300, 90), grid()[:6])
            assert "UTM zone 33N" in kept.attrs["crs"]
        x, y = middles((300, 90), grid())
        wanted = 499.5 + 200 * np.sin((x - WEST) / 700) + (NORTH - y) / 30
        assert np.abs(file["map_files/height"] - wanted).max() < 1.5
        assert file["map_files/road"][...].sum() == pytest.approx(120 / 9)


@pytest.mark.parametrize("crs", ["EPSG:3035", "EPSG:3413"])
def test_an_average_keeps_thin_roads_between_projections_that_are_turned(tif, crs):
    (x,), (y,) = warp.transform(UTM, crs, [WEST + 600], [NORTH - 450])
    roads = np.tile(np.arange(300) % 27 == 0, (300, 1)).astype("u1")
    own = grid(10, x - 1500, y + 1500)
    road = tif(roads, {"resample": "average"}, crs=crs, transform=own)
    found, _ = placed(tif(np.ones((10, 14), "u1"), transform=grid(90)), road)
    points, _ = under(roads, own, *middles((300, 420), grid(3), to=crs))
    np.testing.assert_allclose(found, points.reshape(10, 30, 14, 30).mean(axis=(1, 3)), atol=0.02)


@pytest.mark.parametrize("resample", ["nearest", "average"])
@pytest.mark.parametrize("first", [0, -180])
@pytest.mark.parametrize(
    ("crs", "lattice"),
    [
        ("EPSG:32630", grid(1e4, 5e5, 58e5)),
        ("EPSG:32760", grid(1e4, 6e5, 82e5)),
        ("EPSG:4326", grid(0.25, -4, 3)),
        ("EPSG:4326", grid(0.25, 176, 3)),
    ],
)
def test_a_map_of_the_earth_has_no_seam(tif, crs, lattice, first, resample):
    waves = np.tile(2 + np.sin(np.radians(first + 0.5 + np.arange(360))), (180, 1))
    earth = tif(
        waves, {"resample": resample, "fill": 0}, crs="EPSG:4326", transform=grid(1, first, 90)
    )
    found, _ = placed(tif(np.ones((24, 40), "u1"), crs=crs, transform=lattice), earth)
    longitudes, _ = middles((24, 40), lattice, crs, "EPSG:4326")
    np.testing.assert_allclose(found, 2 + np.sin(np.radians(longitudes)), atol=0.01)


def test_a_class_that_is_the_no_data_value_needs_fill(tif):
    keys = {"classes": {0: 5, "other": 1}}
    with pytest.raises(hpcsim.InputError, match="Add fill = 5"):
        placed(tif(keys=keys, nodata=0))
    equal(placed(tif(keys=keys | {"fill": 5}, nodata=0))[0], np.where(CELLS, 1, 5))
