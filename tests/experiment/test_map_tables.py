"""Maps as tables of text."""

import csv
import itertools

import numpy as np
import pandas as pd
import pytest

import hpcsim
from experiments import network
from hpcsim.lattice.subdomain import Rect
from hpcsim.maps.tables import Table

VALUES = np.array([[0.5, 1, 2, 1500], [-3.25, np.nan, 0, 7], [8, 9, 10, 0.125]])
BARE = network("A -> empty @ 1", species="empty A", steps=0, seed=1)


def read(path, labels=None):
    table = Table(path, labels)
    return table.read(Rect(0, table.shape[0], 0, table.shape[1]))[0]


PLAIN = "0.5,1,2,1500\n-3.25,,0,7\n8,9,10,0.125\n"
SAVED = {
    "plain": PLAIN.encode(),
    "Excel": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "an old Mac": PLAIN.replace("\n", "\r").encode(),
    "German": PLAIN.replace(",", ";").replace(".", ",").encode("cp1252"),
    "with sep=": ("sep=;\n" + PLAIN.replace(",", ";")).encode(),
    "Unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "quoted commas": b'"0,5",1,2,1500\n"-3,25",,0,7\n8,9,10,"0,125"',
    "empty rows and columns": (PLAIN.replace("\n", ",,\n") + ",,,,,\n\n").encode(),
    "R": b'"","V1","V2","V3","V4"\n"1",0.5,1,2,1500\n"2",-3.25,NA,0,7\n"3",8,9,10,0.125\n',
    "pandas": pd.DataFrame(VALUES).to_csv().encode(),
    "accents": ("Höhe über NN\n" + PLAIN).encode("cp1252"),
    "a typographic minus": PLAIN.replace("-", "−").encode(),
    "xarray": pd.DataFrame(VALUES, [45, 35, 25], [5, 15, 25, 35])
    .rename_axis("y")
    .to_csv()
    .encode(),
    "names of rows": pd.DataFrame(VALUES, [*"abc"], [*"wxyz"]).to_csv(index_label="id").encode(),
    "a comment": b"# my map\n0.5 1 2 1500\n-3.25 nan 0 7\n8 9 10 0.125\n",
    "a title": ("Cover of forest\n" + PLAIN).encode(),
    "titles and empty rows": ("Cover of forest,,,\n,,,\nin 2020,,,\n,,,\n" + PLAIN).encode(),
    "a title and names": ("Cover,,,\n,,,\nV1,V2,V3,V4\n" + PLAIN).encode(),
    "a title and spaces": b"Cover of forest\n0.5 1 2 1500\n-3.25 nan 0 7\n8 9 10 0.125\n",
    "R's table": b'"V1" "V2" "V3" "V4"\n"1" 0.5 1 2 1500\n"2" -3.25 NA 0 7\n"3" 8 9 10 0.125\n',
    "spaces": b"5e-1 1 2 1.5E+03\n-3.25 nan 0 7\n8  9  10 0.125\n",
}


@pytest.mark.parametrize("how", SAVED)
def test_a_table_is_the_same_however_it_was_saved(tmp_path, how):
    (path := tmp_path / "x.csv").write_bytes(SAVED[how])
    np.testing.assert_array_equal(read(path), VALUES)


BAD = {
    "ragged.csv": ("1,2,5\n1,2\n1,2,3\n", "line 2 has 2 cells"),
    "word.csv": ("1,2\n3,oak\n", "line 2 .* not a number"),
    "errors.csv": ("#DIV/0!,#DIV/0!\n1,2\n3,4\n", "line 1 .* not a number"),
    "thousands.csv": ('1,"1,500"\n2,3\n', "thousands"),
    "German thousands.csv": ("950;1.234\n800;1.456\n", "'1.456', .* thousands"),
    "thousands and tabs.txt": ("950\t1,200\n800\t990\n", "'1,200', .* thousands"),
    "both signs.csv": ("1.200,5;2,5\n3;4\n", "'1.200,5', .* thousands"),
    "infinite.csv": ("1,2\n3,inf\n", "infinite at row 1, column 1"),
    "binary.csv": ("\0\0\0\1" * 9 + "\0", "not a text file|none of the kinds"),
    "empty.csv": ("", "is empty"),
}


def planned(path, **keys):
    return hpcsim.plan(BARE | {"maps": {"q": {"file": str(path), **keys}}}).text


@pytest.mark.parametrize("name", BAD)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, name):
    (path := tmp_path / name).write_text(BAD[name][0])
    with pytest.raises(hpcsim.InputError, match=BAD[name][1]):
        planned(path)


@pytest.mark.parametrize("error", ["#¡VALOR!", "#WERT!", "#ЗНАЧ!", "#NAME?", "####", "Err:502"])
@pytest.mark.parametrize("delimiter", ";,\t")
def test_a_spreadsheets_error_is_never_a_comment_or_a_label(tmp_path, error, delimiter):
    for row, cells in itertools.product(range(3), ([error, "1", "1"], [error] * 3)):
        rows = [["1", "1", "0"]] * 3
        rows[row] = cells
        (path := tmp_path / "x.csv").write_text("\n".join(map(delimiter.join, rows)), "utf-8")
        with pytest.raises(hpcsim.InputError, match=f"line {row + 1} .* not a number"):
            read(path)


@pytest.mark.parametrize("shape", [(2, 2), (3, 5), (12, 3), (20, 20)])
@pytest.mark.parametrize("delimiter", ",; \t")
def test_labels_never_become_cells(tmp_path, shape, delimiter):
    """As pandas and R write them: the map is read, or refused until `labels` is given."""
    values, path = np.random.default_rng(1).integers(0, 2, shape), tmp_path / "x.csv"
    values[:2, :2] = 1
    kinds = [lambda k: k, lambda k: k + 1, lambda k: f"V{k + 1}", lambda k: 500.5 + 30 * k]
    for top, left, corner, quoting in itertools.product(
        [None, *kinds], [None, *kinds], [None, False, "id"], [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]
    ):
        rows, columns = ([*map(f or int, range(n))] for f, n in ((left, shape[0]), (top, shape[1])))
        if shape == (2, 2) and (not top or {top, left} & {kinds[1], kinds[3]}):
            continue  # two numbers are no series
        if top and left and corner is None and delimiter == " ":
            quoting = csv.QUOTE_ALL  # or nothing would stand for the corner
        options = {"header": bool(top), "index": bool(left), "index_label": corner}
        pd.DataFrame(values, rows, columns).to_csv(path, sep=delimiter, quoting=quoting, **options)
        labels = [["none", "left"], ["top", "both"]][bool(top)][bool(left)]
        np.testing.assert_array_equal(read(path, labels), values)
        try:
            found = read(path)
        except hpcsim.InputError as error:
            found = str(error)
        assert "labels = " in found if isinstance(found, str) else np.array_equal(found, values)


@pytest.mark.parametrize(
    "text", ['"","1","2"\n"1",0,0\n"2",1,0\n', "V1 V2\n1 0 0\n2 1 0\n", ",0,1\n0,0,0\n1,1,0\n"]
)
def test_what_r_and_pandas_write_by_default_needs_no_key(tmp_path, text):
    (path := tmp_path / "x.csv").write_text(text)
    assert read(path).tolist() == [[0, 0], [1, 0]]


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("order", ["xyv", "vyx"])
def test_a_list_of_cells_is_no_map(tmp_path, header, index, order):
    y, x = np.indices(VALUES.shape).reshape(2, -1)
    cells = pd.DataFrame({"x": x, "y": y, "v": VALUES.ravel()}).dropna()[[*order]]
    cells.to_csv(path := tmp_path / "x.csv", header=header, index=index)
    with pytest.raises(hpcsim.InputError, match=r"list of cells .* labels = "):
        read(path)


def test_plain_maps_raise_no_doubt_and_are_read_by_windows(tmp_path):
    random, path = np.random.default_rng(2), tmp_path / "x.csv"
    plane = np.add.outer(np.arange(9), np.arange(7)) / 8
    for values in (
        plane,
        np.arange(12).reshape(3, 4),
        random.random((30, 7)),
        *random.integers(0, 6, (20, 12, 7)),
    ):
        np.savetxt(path, values, "%.17g", ",")
        np.testing.assert_array_equal(read(path), values)
        np.testing.assert_array_equal(Table(path).read(Rect(1, 3, 1, 3))[0], values[1:3, 1:3])


def test_what_was_left_out_or_may_be_misread_gets_a_note(tmp_path):
    (tmp_path / "b.csv").write_text(PLAIN.replace("\n", ",\n"))
    assert "write NA" in planned(tmp_path / "b.csv")
    (tmp_path / "c.txt").write_text("950\t1.125\n800\t990\n")
    assert "'1.125' is read as a decimal" in planned(tmp_path / "c.txt")


@pytest.mark.parametrize(("labels", "rows"), [("top", 3), ("none", 4)])
def test_the_key_that_the_message_names_settles_the_doubt(tmp_path, labels, rows):
    pd.DataFrame(VALUES).to_csv(path := tmp_path / "x.csv", index=False)
    with pytest.raises(hpcsim.InputError, match="first row, '0 1 2 3', could be labels or data"):
        planned(path)
    assert f"{rows} x 4" in planned(path, labels=labels)


def test_a_labelled_column_without_data_is_kept(tmp_path):
    walled = np.c_[VALUES, np.full(3, np.nan)]
    pd.DataFrame(walled).to_csv(tmp_path / "m.csv")
    np.testing.assert_array_equal(read(tmp_path / "m.csv"), walled)


def test_a_year_as_a_title_is_no_row(tmp_path):
    (path := tmp_path / "m.csv").write_text("2020,,,\n" + PLAIN)
    with pytest.raises(hpcsim.InputError, match='labels = "top"'):
        read(path)
    np.testing.assert_array_equal(read(path, "top"), VALUES)
