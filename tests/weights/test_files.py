import contextlib
import tempfile
import warnings
from pathlib import Path

import libpysal
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxspatial as js

GAL = "0 4 towns code\n01 0\n\n02 2\n03 Åre\n03 1\n02\nÅre 1\n02\n"
TOWNS = js.Weights.from_sparse(
    [[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 0, 0], [0, 1, 0, 0]], ["01", "02", "03", "Åre"]
)


@pytest.fixture
def read(tmp_path):
    def read(name, text, saved_as="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(saved_as))
        return js.Weights.read(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(read, encoding, newline):
    assert read("w.GAL", GAL.replace("\n", newline), encoding) == TOWNS


def test_a_code_page_must_be_named(read):
    with pytest.raises(js.InputError, match=r"line 5.*encoding="):
        read("w.gal", GAL, "cp1252")
    assert read("w.gal", GAL, "cp1252", encoding="cp1252") == TOWNS


def test_gal_layouts(read):
    assert read("w.gal", GAL.replace("0 4 towns", '1 4 "small towns"')) == TOWNS
    assert read("w.gal", GAL.replace("0 4 towns code", "4").replace("\n\n", "\n")) == TOWNS
    assert read("w.gal", GAL.replace(" ", " \t ").replace("\n", " \n\n ")) == TOWNS


def test_the_third_column(read):
    text = "0 2 a b\n1 2 3.5\n2 1 0\n"
    assert read("w.gwt", text).sparse.toarray().tolist() == [[0, 1], [1, 0]]
    assert read("w.gwt", text, values=True).sparse.toarray().tolist() == [[0, 3.5], [0, 0]]
    assert read("w.kwt", text).sparse.toarray().tolist() == [[0, 3.5], [0, 0]]
    assert read("w.csv", "from,to,distance\n1,2,3.5\n").neighbors(1)[2] == 1


def test_islands_that_a_gwt_omits_need_ids(read):
    text = "0 3 a b\n1 2 1\n2 1 1\n"
    with pytest.raises(js.InputError, match=r"line 1.*ids="):
        read("w.gwt", text)
    assert read("w.gwt", text, ids=[5, 2, 1]).islands == [5]


@pytest.mark.filterwarnings("ignore:.*was taken as the weight")
@pytest.mark.parametrize(
    "text",
    [
        "source,target,weight\n1,2,0.5\n2,1,2\n",
        "1,2,0.5\n2,1,2",
        "i;j;wij\n1;2;0,5\n2;1;2\n;;\n",
        'sep=;\n"Focal";"Neighbor";"Weight"\n"1";"2";"0,5"\n2;1;2\n',
        "weight\tto\tfrom\n0.5\t2\t1\n2\t1\t2\n",
        ",focal,neighbor,weight\n0,1,2,0.5\n1,2,1,2\n",
        "a, b, c,\n1, 2, 0.5,\n2, 1, 2,\n",
    ],
)
def test_edge_lists(read, text):
    assert read("w.csv", text) == js.Weights.from_sparse([[0, 0.5], [2, 0]], [1, 2])


def test_an_uncertain_header_is_asked_about(read):
    with pytest.raises(js.InputError, match="header=True or header=False"):
        read("w.csv", "p,q\na,b\n")
    assert read("w.csv", "p,q\na,b\n", header=True).n == 2
    assert read("w.csv", "p,q\na,b\n", header=False).n == 4


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("w.gal", "", "line 1: expected a header"),
        ("w.gal", "two\n", "line 1: expected a header"),
        ("w.gal", f"{10**12}\n1 0\n", "line 1: the header gives 1,000,000,000,000 units"),
        ("w.gal", "2\n1 2\n2\n2 1\n1\n", "line 3: 1 neighbours are listed"),
        ("w.gal", "2\n1 1\n2\n2 1\n9\n", "line 5: the neighbour '9'"),
        ("w.gal", "2\n1 1\n2\n1 1\n2\n", "line 4: duplicate id '1'"),
        ("w.gal", "2\n1 x\n", "line 2: expected an id"),
        ("w.gal", "1\n1 0\n\n2 0\n", "line 4: this record is beyond"),
        ("w.gal", "2\n1 2\n2 2\n2 0\n", "line 3: the link from '1' to '2' is listed twice"),
        ("w.gwt", "2\n1 2 1\n2 1\n", "line 3: expected two ids and a value"),
        ("w.kwt", "2\n1 2 nan\n", "line 2: the weight 'nan'"),
        ("w.csv", "source,target,weight\n1,2,1\n2,1,\n", "line 3: the weight ''"),
        ("w.csv", "source,target\n1,2\n2,1,5\n", "line 3: expected 2 fields"),
        ("w.csv", "source,target\n,2\n", "line 2: an id is blank"),
        ("w.csv", "0,1,0,1\n1,0,1,0\n", "line 1: cannot tell the columns apart"),
        ("w.doc", "", "must end in one of"),
        ("w.shp", "", "cannot be read"),
    ],
)
def test_malformed_files(read, name, text, message):
    with pytest.raises(js.InputError, match=message):
        read(name, text)


def test_writing_refuses_to_lose_anything(tmp_path):
    with pytest.raises(js.InputError, match="holds no weights"):
        TOWNS.row_standardized().write(tmp_path / "w.gal")
    with pytest.raises(js.InputError, match="ids with spaces"):
        TOWNS.with_ids(["a b", "c", "d", "e"]).write(tmp_path / "w.gwt")
    assert list(tmp_path.iterdir()) == []


def test_ids_stay_text_in_a_spreadsheet(tmp_path):
    w = TOWNS.with_ids(["=1+1", "'=x", 'a,"b" c', "@d"])
    w.write(tmp_path / "w.csv")
    assert "\n'=1+1,," in (tmp_path / "w.csv").read_text()
    assert js.Weights.read(tmp_path / "w.csv") == w


@st.composite
def graphs(draw):
    label = draw(st.sampled_from([st.integers(-99, 10**12), st.text("0aé-=;,'\"", min_size=2)]))
    ids = draw(st.lists(label, min_size=1, max_size=6, unique=True))
    weight = st.one_of(st.just(0.0), st.floats(-1e9, 1e9))
    values = draw(st.lists(weight, min_size=len(ids) ** 2, max_size=len(ids) ** 2))
    return js.Weights.from_sparse(np.reshape(values, (len(ids), -1)), ids)


@given(graphs(), st.sampled_from([".gal", ".gwt", ".kwt", ".csv"]))
def test_round_trips(w, extension):
    w = w.binary() if extension in (".gal", ".gwt") else w
    with tempfile.TemporaryDirectory() as folder:
        w.write(path := Path(folder) / f"w{extension}")
        assert js.Weights.read(path) == w


@given(st.text('012 a,;"\n.-', max_size=30), st.sampled_from([".gal", ".kwt", ".csv"]))
def test_any_text_is_read_or_refused_with_its_line(text, extension):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / f"w{extension}").write_text(text)
        try:
            assert js.Weights.read(path).n > 0
        except js.InputError as error:
            assert ", line " in str(error)


@pytest.mark.parametrize(
    ("name", "n", "links", "islands"),
    [
        ("baltim.tri.k12.kwt", 211, 2743, []),
        ("baltk4.GWT", 211, 844, []),
        ("ncCC89.gal", 100, 394, [37055, 37095]),
        ("NY_nb.gal", 281, 1522, []),
        ("us48_q.GAL", 48, 214, []),
        ("usa48_spdep_written.gal", 48, 214, []),
    ],
)
def test_files_from_other_programs(data_folder, name, n, links, islands):
    path = data_folder / "weights_files" / name
    w = js.Weights.read(path, values=not name.lower().endswith("gal"))
    assert (w.n, w.n_links, w.islands) == (n, links, islands)
    kind = "gal" if name.lower().endswith("gal") else "gwt"
    handle = libpysal.io.open(str(path), "r", kind)
    with warnings.catch_warnings(action="ignore"), contextlib.closing(handle):
        theirs = js.Weights.from_libpysal(handle.read()).subset(w.ids)
    assert (theirs.sparse != w.sparse).nnz == 0
