"""Maps go back into a GIS at the right place, with the values of the tables."""

import json
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from PIL import Image
from rasterio import Affine

import hpcsim_analysis as analysis
from helpers import ROOT, confined, data

UTM = Affine(30, 0, 310_000, 0, -30, 4_131_000)
LAND = np.ones((20, 30), np.uint8)
LAND[:4, 22:] = 0  # in the north-east
SPREAD = {
    "model": "reactions",
    "species": ["empty", "weed", "grass"],
    "reactions": ["weed + empty -> weed + weed @ b"],
    "parameters": {"b": 2},
    "steps": 20,
    "replicas": 24,
    "edges": "closed",
    "habitat": "cover > 0",
    "initial": {"weed": "column < 2", "grass": "(row == 19) * (column > 25)"},
    "record": {"snapshots": {"every": 2}},
}


def raster(path, values=LAND, crs="EPSG:32611", transform=UTM):
    size = {"height": len(values), "width": values.shape[1], "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", crs=crs, transform=transform, **size) as file:
        file.write(values, 1)
    return {"cover": {"file": str(path)}}


def placed(path, crs, transform):
    """The results, as if their map had lain there, in format 2, where only the map file says so."""
    with h5py.File(path, "r+") as file:
        experiment = json.loads(file.attrs["experiment"])
        del experiment["points"][0]["domain"]["transform"]
        file.attrs["experiment"] = json.dumps(experiment)
        wkt = crs and rasterio.CRS.from_user_input(crs).to_wkt()
        file["map_files/cover"].attrs.update(crs=wkt, transform=tuple(transform)[:6])
    return path


@pytest.fixture
def weeds(run, tmp_path):
    return run(SPREAD, maps=raster(tmp_path / "cover.tif"))


@pytest.mark.parametrize(
    ("verb", "column"), [("occupancy", None), ("arrival", None), ("arrival", "arrived")]
)
def test_a_risk_map_has_the_habitats_place_and_the_tables_values(analyze, weeds, verb, column):
    outcome = analyze(verb, weeds, "--map", "risk.tif", *["--map-column", column] * bool(column))
    assert (outcome.code, "wrote risk.tif" in outcome.err) == (0, True)
    finding = getattr(analysis, verb)(weeds)
    assert finding.table["replicas"].tolist() == [24, 24]
    assert "24 replicas" in finding.figure().axes[0].get_title()
    with rasterio.open("risk.tif") as ours, rasterio.open("cover.tif") as habitat:
        assert (ours.crs, ours.bounds, ours.shape) == (habitat.crs, habitat.bounds, habitat.shape)
        assert ours.descriptions == ("weed", "grass")
        assert ours.tags()["replicas"] == ours.tags(2)["replicas"] == "24"
        assert not ours.read_masks()[:, LAND == 0].any()
        for band, name in enumerate(ours.descriptions, 1):
            sites = finding.tables["sites"].query(f"species == '{name}'")
            found = np.ravel(list(ours.sample(zip(sites.x, sites.y, strict=True), band)))
            np.testing.assert_array_equal(found, sites[column or verb])
            np.testing.assert_array_equal(found, ours.read(band)[sites.row, sites.column])


def test_snapshots_have_a_band_for_each_time_and_species(weeds, tmp_path):
    analysis.snapshots(weeds, replica=3, start=18).save_map(tmp_path / "two.tif")
    analysis.snapshots(weeds, start=20).save_map(tmp_path / "one.tif")
    with rasterio.open(tmp_path / "two.tif") as two, rasterio.open(tmp_path / "one.tif") as one:
        assert one.descriptions == ("weed", "grass")
        assert two.descriptions[1:3] == ("grass, t = 18", "weed, t = 20")
        lattice = data(weeds)["snapshots"][0, 3, -1]
        np.testing.assert_array_equal(two.read(3), np.where(LAND, lattice == 1, np.nan))


def test_a_sweep_has_bands_for_each_point_on_one_grid(run, analyze, tmp_path):
    here = raster(tmp_path / "here.tif")
    there = raster(tmp_path / "there.tif", 2 * LAND, transform=Affine(30, 0, 4e5, 0, -30, 4e6))
    files = [one["cover"]["file"] for one in (here, there)]
    path = run(SPREAD, replicas=2, maps=here, sweep={"b": [1, 2], "maps.cover.file": files})
    outcome = analyze("arrival", path, "--map", "x.tif")
    assert (outcome.code, "different grids" in outcome.err) == (2, True)
    where = "--where", "maps.cover.file=there.tif"
    assert analyze("arrival", path, "--map", "x.tif", *where).code == 0
    with rasterio.open("x.tif") as ours:
        assert (ours.count, ours.bounds.left) == (4, 4e5)
        assert ours.descriptions[2].startswith("weed, b = 2")


def test_crops_with_the_same_values_keep_their_own_corners(run, tmp_path):
    crops = [[west, 4_130_400, west + 300, 4_131_000] for west in (310_000, 310_300)]
    maps = raster(tmp_path / "cover.tif", np.ones_like(LAND))
    path = run(SPREAD, replicas=1, maps=maps, sweep={"crop": crops})
    for crop, label in zip(crops, analysis.arrival(path).table["crop"].unique(), strict=True):
        analysis.arrival(path, where={"crop": label}).save_map(tmp_path / "x.tif")
        with rasterio.open(tmp_path / "x.tif") as ours:
            assert list(ours.bounds) == crop


def test_a_thinned_map_keeps_its_corners_and_each_value_lies_on_its_site(run, tmp_path):
    land = (np.random.default_rng(1).random((7, 4100)) < 0.7).astype(np.uint8)
    keys = {"replicas": 1, "steps": 2, "initial": {"weed": 0.5}}
    finding = analysis.occupancy(run(SPREAD | keys, maps=raster(tmp_path / "cover.tif", land)))
    finding.save_map(tmp_path / "x.tif")
    sites = finding.tables["sites"].query("species == 'weed'")
    with rasterio.open(tmp_path / "x.tif") as ours:
        assert ours.bounds == pytest.approx((310_000, 4_130_790, 433_000, 4_131_000), abs=1e-6)
        cells = rasterio.transform.rowcol(ours.transform, sites.x, sites.y)
        np.testing.assert_array_equal(ours.read(1)[*cells], sites.occupancy)


def test_without_a_georeference_it_is_a_plain_tiff_with_the_first_row_on_top(run, tmp_path):
    path = run(SPREAD, size=[20, 30], habitat="row > 1", replicas=1)
    analysis.snapshots(path, end=0).save_map(tmp_path)
    with pytest.warns(rasterio.errors.NotGeoreferencedWarning):
        ours = rasterio.open(tmp_path / "run0-snapshots.tif")
    with ours:
        assert ours.crs is None
        np.testing.assert_array_equal(ours.read(1)[:3, 0], [np.nan, np.nan, 1])


def test_a_file_of_format_2(tmp_path):
    path = shutil.copy(ROOT / "tests/formats/v2/maps.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        stored = next(iter(file["map_files"].values()))
        stored.attrs.update(crs=rasterio.CRS.from_epsg(32611).to_wkt(), transform=tuple(UTM)[:6])
    for verb in analysis.snapshots, analysis.occupancy, analysis.arrival:
        verb(path).save_map(tmp_path / "x.tif")
        with rasterio.open(tmp_path / "x.tif") as ours:
            assert (ours.crs.to_epsg(), ours.transform) == (32611, UTM)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--map cover.tif", "is an input of this run"),
        ("--map x.png", "must end in .tif"),
        ("--map nowhere/x.tif", "No such file"),
        ("--map x.tif --map-column arived", "Did you mean 'arrived'"),
        ("--map-column arrived", "give --map"),
        ("--from 20", "two or more snapshots"),
    ],
)
def test_refusals_change_no_file(analyze, weeds, words, cause):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = analyze("arrival", weeds, *words.split())
    assert (outcome.code, cause in outcome.err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_our_own_map_is_replaced_unless_it_has_become_an_input(run, analyze, weeds):
    assert [analyze("occupancy", weeds, "--map", ".").code for _ in "12"] == [0, 0]
    name = "run0-occupancy.tif"
    second = run(SPREAD, replicas=1, maps={"cover": {"file": name, "band": 1}})
    Path("moved").mkdir()
    for path in second, name:
        shutil.move(path, "moved")
    outcome = analyze("occupancy", f"moved/{second.name}", "--map", f"moved/{name}")
    assert (outcome.code, "is an input of this run" in outcome.err) == (2, True)


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_map_whole(weeds, tmp_path):
    script = """
        mkdir small; mount -t tmpfs -o size=4k none small; cd small; echo earlier > x.tif
        "$@" || echo "exit $?"; ls -A; cat x.tif
    """
    command = sys.executable, "-m", "hpcsim_analysis", "arrival", weeds, "--map", "x.tif"
    outcome = confined(script, *command, cwd=tmp_path)
    assert outcome.out.split() == ["exit", "2", "x.tif", "earlier"]
    assert outcome.err == "hpcsim-analyze: cannot write x.tif: No space left on device\n"


# The bar's words, its length in the map's units, and the axes' aspect. At 60°N on WGS 84, a degree
# is 55.80 km to the east and 111.41 km to the north, and Web Mercator doubles all lengths.
@pytest.mark.parametrize(
    ("crs", "transform", "words", "length", "aspect"),
    [
        ("EPSG:32611", UTM, "200 m", 200, 1),
        ("EPSG:32611", Affine(30, 0, 310_000, 0, 30, 4_130_400), "200 m", 200, 1),
        ("EPSG:4326", Affine(0.01, 0, 10, 0, -0.01, 60.1), "5 km", 5 / 55.80, 111.41 / 55.80),
        ("EPSG:3857", Affine(100, 0, 0, 0, -100, 8_400_738), "200 m", 399, 1),
        ("EPSG:2227", Affine(100, 0, 6e6, 0, -100, 2e6), "200 m", 200 / 0.3048, 1),
        ("", Affine(2, 0, 0, 0, -2, 40), "10 map units", 10, 1),
    ],
)
def test_figures_have_coordinates_and_a_true_scale_bar(
    weeds, crs, transform, words, length, aspect
):
    placed(weeds, crs, transform)
    x, y = (
        (transform.c, transform.c + 30 * transform.a),
        (transform.f, transform.f + 20 * transform.e),
    )
    for verb in analysis.snapshots, analysis.occupancy, analysis.arrival:
        axes = verb(weeds, start=18).figure().axes[0]
        assert (*axes.get_xlim(), *axes.get_ylim()) == pytest.approx((*x, *sorted(y)))
        assert axes.images[0].get_extent()[3] == y[0]
        assert axes.get_aspect() == pytest.approx(aspect, rel=0.005)
        (bar,) = axes.artists
        assert bar.txt_label.get_text() == words
        assert bar.size_bar.get_children()[0].get_width() == pytest.approx(length, rel=0.005)


def test_an_animation_of_a_rotated_grid(weeds, tmp_path):
    placed(weeds, "EPSG:32611", Affine(24, 18, 310_000, 18, -24, 4_131_000))
    analysis.animate(weeds, tmp_path / "x.gif", end=4)
    with Image.open(tmp_path / "x.gif") as image:
        assert image.n_frames == 3


def test_the_legend_has_a_wall_only_if_the_picture_does(run):
    for habitat, walls in ("row >= 0", False), ("row > 0", True):
        path = run(SPREAD, size=[20, 30], habitat=habitat, replicas=1)
        for verb in analysis.snapshots, analysis.occupancy:
            legends = verb(path, start=20).figure().legends
            assert any(t.get_text() == "wall" for one in legends for t in one.texts) == walls
