"""Classified images get the numbers that can be worked out from them by hand, and no others."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
from PIL import Image

import hpcsim
import hpcsim.cli
import hpcsim_analysis as analysis
from gis import write_raster
from hpcsim_analysis.verb import all_verbs

LATTICES = Path(__file__).parent / "indicators"
RANDOM = np.random.default_rng(1).random((4, 40, 30))

# From the R package spatialwarnings 3.1.99. The largest patch is with closed and periodic edges.
PUBLISHED = {
    "scatter": ([-0.0081691, 0.0156986, 0.0250003, 0.842668], (32, 51), (404, 389), 1.8357),
    "clumped": ([0.6933511, 0.1004357, 0.5475167, 68.4477], (407, 472), (71, 59), 1.2887),
}


@pytest.fixture
def observe(tmp_path):
    def observe(images, species="empty,plant", **options):
        output = tmp_path / "seen.h5"
        return hpcsim.observe(images, output, species=species, overwrite=True, **options).path

    return observe


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_indicators_are_those_of_spatialwarnings(tmp_path, name):
    values, largest, patches, exponent = PUBLISHED[name]
    for k, edges in enumerate([[], ["--edges", "periodic"]]):
        output = str(tmp_path / f"{k}.h5")
        words = ["observe", f"{LATTICES / name}.csv", "-o", output, "--species", "empty,plant"]
        assert hpcsim.cli.main(words + edges) == 0
        found = analysis.warnings(output, shuffles=99)
        (row,), laws = found.table.itertuples(), found.tables["patches"]
        assert (row.largest_patch, laws["patches"][0]) == (largest[k], patches[k])
        if not edges:
            own = [row.moran, row.variance, row.skewness, row.sdr]
            assert own == pytest.approx(values, rel=1e-6, abs=1e-7)
            assert laws["exponent"][0] == pytest.approx(exponent, abs=1e-4)
            assert (row.percolates, row.alarm) == (0, "yes" if name == "clumped" else "no")
            assert found.tables["trends"].empty


@pytest.mark.parametrize("edges", ["closed", "periodic"])
@pytest.mark.parametrize("neighbourhood", ["von-neumann", "moore"])
@pytest.mark.parametrize("count", [3, 12])
def test_density_and_clumping_are_those_of_the_pairs(observe, edges, neighbourhood, count):
    image = np.where(RANDOM[1] < 0.1, np.nan, np.floor(RANDOM[0] ** 2 * count))
    names = ["empty", *(f"s{k}" for k in range(1, count))]
    table = analysis.steady(observe(image, names, edges=edges, neighbourhood=neighbourhood)).table
    torus = np.pad(image, (0, edges == "closed"), constant_values=np.nan)
    directions = [(0, 1), (1, 0), (1, 1), (1, -1)][: 4 if neighbourhood == "moore" else 2]
    others = np.array([np.roll(torus, direction, (0, 1)) for direction in directions])
    assert table["species"].tolist() == names
    for k in range(3):
        density = np.sum(image == k) / np.isfinite(image).sum()
        pairs = np.sum((torus == k) & (others == k)) / np.isfinite(torus + others).sum()
        assert [*table.loc[k, ["density", "clumping"]]] == pytest.approx(
            [density, pairs / density**2]
        )
    assert table.filter(like="stderr").isna().all(axis=None)
    assert {*table["settled"]} == {"unclear"}


def test_replicas_give_errors_and_their_unequal_cover_is_no_pattern(observe):
    images = np.array([0.2, 0.4, 0.6, 0.8])[:, None, None] > RANDOM
    path, densities = observe(images), images.mean(axis=(1, 2))
    plant = analysis.steady(path).table.iloc[1]
    assert plant["density"] == pytest.approx(densities.mean())
    assert plant["density_stderr"] == pytest.approx(densities.std(ddof=1) / 2)
    assert plant["clumping"] == pytest.approx(1, abs=0.02)
    assert analysis.spatial(path).tables["correlation"]["correlation"][1:].abs().max() < 0.015


def test_one_lattice_over_uneven_times_given_in_any_order(observe, tmp_path):
    images = [RANDOM[0] < level for level in (0.3, 0.5, 0.4)]
    path, times = observe(images, times=[2015, 1990, 1997]), [1990, 1997, 2015]
    densities = [images[k].mean() for k in (1, 2, 0)]
    found = analysis.warnings(path, shuffles=0)
    assert found.table["time"].tolist() == times
    assert found.table["density"].tolist() == pytest.approx(densities)
    trend = found.tables["trends"].set_index("indicator").loc["density"]
    assert (trend["tau"], trend["trend"]) == (-1, "unclear")
    assert trend["change"] == pytest.approx(25 * np.polyfit(times, densities, 1)[0])
    assert analysis.series(path).table["mean"][1::2].tolist() == pytest.approx(densities)
    assert analysis.open_results(path)["time"].values.tolist() == times
    assert analysis.spatial(path).tables["clumping"]["time"].tolist() == times
    for end, density in (None, densities[2]), (2000, densities[1]):
        assert analysis.steady(path, end=end).table["density"][1] == pytest.approx(density)
    for verb in analysis.steady, analysis.warnings, analysis.series:
        with pytest.raises(analysis.AnalysisError, match="t = 1990, 1997, 2015"):
            verb(path, start=1991, end=1995)
    findings = analysis.report(path, tmp_path / "page.html")
    assert {"steady", "spatial", "warnings"} <= {*findings}
    assert not any("record." in note for one in findings.values() for note in one.notes)


def test_every_verb_works_or_says_why_not(observe):
    path, refused = observe(RANDOM[0] < 0.4), {}
    for verb in (verb for verb in all_verbs() if not verb.writes):
        try:
            verb.function(path)
        except analysis.AnalysisError as error:
            refused[verb.name] = str(error)
    assert {"extinction", "theory", "threshold"} <= {*refused}
    assert all("only observed images" in why for why in refused.values())


def test_rasters_are_matched_by_place_and_keep_it(observe, tmp_path):
    land = np.array([41, 42, 11, 71], "u1")[(RANDOM[0] * 4).astype(int)]
    paths = [tmp_path / "a.tif", tmp_path / "b.tif"]
    for path, left in zip(paths, (0, 5), strict=True):
        place = rasterio.Affine(30, 0, 5e5 + 30 * left, 0, -30, 4e6)
        with rasterio.open(
            path, "w", "GTiff", 30 - left, 40, 1, "EPSG:32633", place, "uint8"
        ) as file:
            file.write(land[:, left:], 1)
    path = observe(paths, times="1,2", classes="41=plant,42=plant,11=wall,other=empty")
    expected = np.select([land == 11, land == 71], [255, 0], 1)
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["snapshots"][0, 0, 0], expected)
        expected[:, :5] = 255
        np.testing.assert_array_equal(file["snapshots"][0, 0, 1], expected)
    analysis.occupancy(path).save_map(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as out, rasterio.open(paths[0]) as first:
        assert (out.crs, out.bounds) == (first.crs, first.bounds)
        np.testing.assert_array_equal(out.read(1, masked=True).filled(255), expected)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("white.png", "no species: 255. An image must be classified"),
        ("white.png --classes 0=empty,255=plnat", "Did you mean 'plant'"),
        ("white.png --classes 0=empty,0=plant", "each value once"),
        ("white.png --classes other=wall", "only walls"),
        ("a.npy a.npy --times 1990", "each of the 2 images a time of its own"),
        ("a.npy a.npy --times 5,5", "a time of its own"),
        ("a.npy --times 1990.5", "whole number"),
        ("a.npy small.npy", "3 rows and 4 columns"),
        ("pandas.csv", "the option --labels"),
        ("missing.tif", "No such file"),
        ("a.npy -o a.npy --overwrite", "is an input"),
        ("a.npy -o notes.txt", "--overwrite to replace it"),
    ],
)
def test_bad_input_is_refused_and_changes_no_file(tmp_path, monkeypatch, capsys, words, cause):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", RANDOM[0] < 0.5)
    np.save("small.npy", np.ones((3, 4)))
    Image.fromarray(np.uint8(255) * (RANDOM[0] < 0.5)).save("white.png")
    Path("pandas.csv").write_text("0,1,2\n1,1,0\n0,0,1\n")
    Path("notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert hpcsim.cli.main(["observe", *words.split(), "--species", "empty,plant"]) == 2
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_verb_that_is_given_an_image_names_the_command():
    with pytest.raises(analysis.AnalysisError, match=r"`hpcsim observe .*clumped\.csv"):
        analysis.warnings(LATTICES / "clumped.csv")


def test_a_mask_whose_zero_is_no_data_is_read_only_as_the_user_says(observe, tmp_path):
    plants = (RANDOM[0] < 0.4).astype("u1")
    path = write_raster(tmp_path / "mask.tif", plants, nodata=0)
    with pytest.raises(hpcsim.InputError, match="--fill 0"):
        observe(path)
    for options, cover in ({"fill": 0}, plants.mean()), ({"classes": "0=wall,1=plant"}, 1):
        table = analysis.steady(observe(path, **options)).table.set_index("species")
        assert table.loc["plant", "density"] == pytest.approx(cover)


def test_a_map_does_not_inherit_the_pyramids_of_the_one_that_it_replaces(observe, tmp_path):
    finding = analysis.occupancy(observe(RANDOM[0] < 0.4))
    finding.save_map(path := tmp_path / "risk.tif")
    for ending in ".ovr", ".aux.xml":
        Path(f"{path}{ending}").write_text("of the earlier map")
    finding.save_map(path)
    assert [*tmp_path.glob("risk*")] == [path]
