"""Maps as people bring them, and files that are no maps."""

import struct
import sys
import zlib

import h5py
import numpy as np
import pytest
import rasterio
from PIL import Image

import hpcsim
import hpcsim_analysis
from experiments import LANDSCAPES, network
from gis import grid, write_raster
from helpers import command, data

VALUES = np.array([[0.5, 1, 2, 1500], [-3.25, np.nan, 0, 7], [8, 9, 10, 0.125]])
WHOLE = np.array([[0, 1, 2, 100], [3, 120, 0, 7], [8, 9, 10, 11]])
BARE = network("A -> empty @ 1", species="empty A", steps=0, seed=1, record={"snapshots": [0]})


@pytest.fixture
def read(run):
    """The map as the simulator sees it, with NaN on the walls."""

    def read(path, **keys):
        found = run(BARE, maps={"given": {"file": str(path), **keys}, "seen": "given + 0"})
        with h5py.File(found) as file:
            seen = file["map_values"][0, 0, 0]
            np.testing.assert_array_equal(file["map_files/given"][...].astype("f4"), seen)
            assert ((file["snapshots"][0, 0, 0] == 255) == np.isnan(seen)).all()
        return seen

    return read


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("int8", {}),
        ("uint16", {"compress": "lzw", "tiled": True}),
        ("float32", {"compress": "lzw", "ENDIANNESS": "BIG"}),
        ("float64", {"compress": "deflate", "predictor": 3, "BIGTIFF": "YES"}),
        ("int32", {"driver": "AAIGrid"}),
        ("float32", {"driver": "AAIGrid"}),
    ],
)
def test_rasters_keep_their_values_and_no_data_is_a_wall(read, tmp_path, dtype, options):
    values = (WHOLE * (1 if dtype[0] == "u" else -1)).astype(dtype)
    path = write_raster(tmp_path / "x.map", values, nodata=values[1, 1].item(), **options)
    np.testing.assert_array_equal(read(path), np.where(WHOLE == 120, np.nan, values))


def test_the_results_keep_the_map_and_its_place_without_the_file(run, tmp_path):
    path = write_raster(tmp_path / "x.tif", VALUES)
    results = run(BARE, maps={"q": {"file": str(path)}})
    path.unlink()
    kept = hpcsim_analysis.open_results(results)["map_file_q"]
    np.testing.assert_array_equal(kept, VALUES)
    assert rasterio.CRS.from_wkt(kept.attrs["crs"]).to_epsg() == 32633
    assert kept.attrs["transform"].tolist() == list(grid())[:6]


def test_one_of_several_bands_must_be_named(read, tmp_path):
    path = write_raster(tmp_path / "x.tif", np.array([WHOLE, 2 * WHOLE], "u1"))
    np.testing.assert_array_equal(read(path, band=2), 2 * WHOLE)
    for keys, cause in ({}, "has 2 bands. Name one"), ({"band": 3}, "no band 3"):
        with pytest.raises(hpcsim.InputError, match=cause):
            read(path, **keys)


def test_pictures_and_arrays(read, tmp_path):
    grey = Image.fromarray(WHOLE.astype("u1"))
    kinds = grey, grey.convert("RGB"), Image.fromarray(WHOLE.astype("u2")), grey.convert("P")
    for number, image in enumerate(kinds):
        image.save(path := tmp_path / f"{number}.png")
        np.testing.assert_array_equal(read(path), WHOLE)
    for number, array in enumerate([WHOLE > 5, np.asfortranarray(VALUES), VALUES.astype(">f4")]):
        np.save(path := tmp_path / f"{number}.npy", array)
        np.testing.assert_array_equal(read(path), array)


def huge_png():
    header = b"IHDR" + struct.pack(">IIBBBBB", 10**6, 10**6, 8, 0, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))


def huge_tiff():
    tags = {256: 10**6, 257: 10**6, 258: 8, 259: 1, 262: 1, 273: 8, 278: 10**6, 279: 1}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    return b"II*\0" + struct.pack("<IH", 8, len(tags)) + entries + bytes(4)


GRID = "ncols {}\nnrows {}\nxllcorner 0\nyllcorner 0\ncellsize 1\n{}"
HEADER = b"{'descr': '<f8', 'fortran_order': False, 'shape': (1000000, 1000000), }\n"
BAD = {
    "huge.asc": (GRID.format(10**6, 10**6, "1 2"), "1,000,000 x 1,000,000"),
    "huge.png": (huge_png(), "1,000,000 x 1,000,000"),
    "huge.tif": (huge_tiff(), "1,000,000 x 1,000,000"),
    "huge.npy": (b"\x93NUMPY\1\0" + struct.pack("<H", len(HEADER)) + HEADER, "not a whole .npy"),
    "short.asc": (GRID.format(2, 2, "1 2\n3\n"), "3 numbers for its 2 x 2"),
    "word.asc": (GRID.format(2, 2, "1 2\n3 oak\n"), "oak"),
    "virtual.tif": (
        "<VRTDataset><SourceFilename>x.tif</SourceFilename></VRTDataset>",
        "other files",
    ),
    "noise.tif": (b"II*\0" + bytes(range(200)), "damaged"),
    "map.jpg": (b"\xff\xd8\xff", "none of the kinds"),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_file_is_refused_with_its_cause(read, tmp_path, name):
    content, cause = BAD[name]
    (path := tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(hpcsim.InputError, match=cause):
        read(path)


def test_a_raster_that_is_cut_short_or_of_another_size_or_elsewhere_is_refused(run, read, tmp_path):
    path = write_raster(tmp_path / "x.tif", np.random.default_rng(1).random((90, 70)))
    with pytest.raises(hpcsim.InputError, match=r"90 rows and 70 columns, .* Rows come first"):
        run(BARE, size=[70, 90], maps={"q": {"file": str(path)}})
    path.write_bytes(path.read_bytes()[:20_000])
    with pytest.raises(hpcsim.InputError, match="damaged"):
        read(path)
    with pytest.raises(hpcsim.InputError, match="is an address"):
        read("/vsizip/maps.zip/x.tif")


def test_without_rasterio_the_message_says_what_to_install(read, tmp_path, monkeypatch):
    path = write_raster(tmp_path / "x.tif", VALUES)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(hpcsim.InputError, match=r"pip install 'hpcsim\[rasters\]'"):
        read(path)


def test_what_may_be_misread_gets_a_note(tmp_path):
    def notes(path):
        return hpcsim.plan(BARE | {"maps": {"q": {"file": str(path)}}, "cell": False}).text

    oblong, north = rasterio.Affine(30, 0, 0, 0, -20, 0), rasterio.Affine(0.01, 0, 0, 0, -0.01, 60)
    assert "30 x 20 m on the ground" in notes(
        write_raster(tmp_path / "a.tif", VALUES, transform=oblong)
    )
    assert "as square" in notes(
        write_raster(tmp_path / "b.tif", VALUES, transform=north, crs="EPSG:4326")
    )
    assert "as square" not in notes(write_raster(tmp_path / "c.tif", VALUES))


def test_a_grids_digits_are_exact_and_a_mask_is_a_wall(run, tmp_path):
    (path := tmp_path / "x.asc").write_text(GRID.format(2, 2, "0.1 0.1\n3000000000 0.1"))
    found = data(run(BARE, maps={"q": {"file": str(path)}}, habitat="q == 0.1 or q == 3e9"))
    assert found["habitable_sites"].item() == 4
    assert data(run(BARE, maps={"q": np.ma.masked_equal(WHOLE, 0)}))["habitable_sites"].item() == 10


def test_a_start_can_be_a_raster(run, tmp_path):
    path = write_raster(tmp_path / "x.tif", np.array([[0, 1, 9], [1, 1, 0]], "u1"), nodata=9)
    found = data(run(BARE, initial=str(path)))
    assert found["snapshots"][0, 0, 0].tolist() == [[0, 1, 255], [1, 1, 0]]


def test_a_changed_map_is_refused_on_resuming_and_an_unchanged_one_grows(run, tmp_path):
    np.save(path := tmp_path / "q.npy", WHOLE)
    experiment = BARE | {
        "maps": {"q": {"file": str(path)}, "z": "q > 5"},
        "habitat": "q",
        "steps": 3,
    }
    results = run(experiment)
    hpcsim.run(experiment | {"replicas": 2}, results, extend=True, quiet=True)
    np.testing.assert_array_equal(hpcsim_analysis.open_results(results)["map_file_q"], WHOLE)
    np.testing.assert_array_equal(data(results)["map_values"][0, 0, 0], WHOLE > 5)
    np.save(path, WHOLE[::-1])
    with pytest.raises(hpcsim.InputError, match=r"values of maps\.q have changed"):
        hpcsim.run(experiment | {"replicas": 2}, results, resume=True, quiet=True)


def test_a_sweep_can_go_over_map_files(run, tmp_path):
    names = [str(tmp_path / f"{k}.npy") for k in range(2)]
    np.save(names[0], WHOLE)
    np.save(names[1], np.ones((5, 6)))
    path = run(BARE, habitat="q", maps={"q": {"file": names[0]}}, sweep={"maps.q.file": names})
    assert hpcsim_analysis.series(path).table["sites"].tolist() == [10, 10, 30, 30]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"habitat": "forest.tif"}, r"under \[maps\]"),
        ({"habitat": "forrest", "maps": {"forest": "row < 3"}}, "forest"),
        ({"maps": {"a": "b", "b": "a + 1"}}, "depends on itself"),
        ({"habitat": "t < 5"}, "t"),
        ({"habitat": "top(row, 1.5)"}, "from 0 to 1"),
        ({"edges": "reflecting"}, "closed"),
        ({"size": [5, 1]}, "a line is one row"),
        ({"initial": {"A": "column"}}, "initial.A is 2 at row 0, column 2"),
        ({"initial": {"A": {"count": 90}}, "habitat": "row < 5"}, "50 habitable sites"),
        ({"pulse": [{"at": 0, "remove": 1, "where": "row"}]}, "pulse.1.where is 2 at row 2"),
        ({"pulse": [{"at": 0, "remove": 1, "until": 4}]}, "needs every"),
        ({"pulse": [{"at": 3, "remove": 1, "every": 1, "until": 1}]}, "before its first time"),
        ({"initial": {"A": {"count": 90}}, "habitat": "random() < 0.5"}, "same size with top"),
        ({"maps": {"z": "sqrt(row - 3)"}, "record": {"zones": ["z"]}}, "zone z is not a number"),
        ({"pulse": [{"at": 0, "add": {"A": 20}}]}, "count = 20"),
        ({"pulse": [{"at": 0, "add": {"A": 1}}], "background": False}, "no background"),
        ({"record": {"zones": ["park"]}}, "park"),
        ({"reactions": ["A -> empty @ 1/row"]}, "no bound at row 0"),
        ({"landscape": "row"}, "has no landscape"),
    ],
)
def test_a_mistake_is_refused_by_plan(keys, cause):
    with pytest.raises(hpcsim.InputError, match=cause):
        hpcsim.plan(BARE | {"size": 10, "steps": 5} | keys)


@pytest.mark.parametrize("model", ["reactions on a map", "grassland on a map"])
@pytest.mark.slow
def test_plan_draws_the_maps(tmp_path, model):
    hpcsim.plan(LANDSCAPES[model], plot=tmp_path / "x.svg")
    text = (tmp_path / "x.svg").read_text()
    assert all(words in text for words in ("start", "map quality", "zone reserve", "where pulse 1"))
    done = command("plan", "reserve", "--plot", tmp_path / "x.doc")
    assert (done.code, "must end in .png" in done.err) == (2, True)
