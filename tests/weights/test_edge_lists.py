import warnings

import numpy as np
import pandas as pd
import pytest

import jaxspatial as js

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STAR = {(1, 2): 1, (1, 3): 1, (2, 1): 1, (3, 1): 1}
WEIGHTED = {(1, 2): 10, (1, 3): 90, (2, 1): 20, (3, 1): 70}


@pytest.fixture
def read(tmp_path):
    def read(text, name="w.csv", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return js.Weights.read(tmp_path / name, **options)

    return read


def links(w):
    found = w.sparse.tocoo()
    ends = zip(w.ids[found.row], w.ids[found.col], strict=True)
    return dict(zip(ends, found.data, strict=True))


def star(header, row):
    """Four links, with s, t, v and k standing for source, target, value and row number."""
    rows = [row.format(s=s, t=t, v=v, k=k) for k, ((s, t), v) in enumerate(WEIGHTED.items(), 1)]
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("from,to,distance_km", "{s},{t},{v}"),
        ("origin,dest,Travel time (minutes)", "{s},{t},{v}"),
        ("IN_FID,NEAR_FID,NEAR_DIST", "{s},{t},{v}"),
        ("OBJECTID,IN_FID,NEAR_FID,NEAR_DIST", "{k},{s},{t},{v}"),
        ("InputID,TargetID,Distance", "{s},{t},{v}"),
        ("county1,county2,miles", "{s},{t},{v}"),
        ("OBJECTID,from,to", "{k},{s},{t}"),
        ("OBJECTID,src_ID,nbr_ID", "{k},{s},{t}"),
        ("county1,mi_to_county,county2", "{s},{v},{t}"),
        ("iso_o,iso_d,dist", "{s},{t},{v}"),
        ("FID,a,b", "{k},{s},{t}"),
        ('"","from","to"', '"{k}",{s},{t}'),
        ('"from" "to"', '"{k}" {s} {t}'),
        ("from,to,remark", "{s},{t},seen"),
        ("County Name|County GEOID|Neighbor Name|Neighbor GEOID", "A, B|{s}|C, D|{t}"),
    ],
)
def test_distances_and_row_numbers_are_not_weights(read, header, row):
    assert links(read(star(header, row))) == STAR


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("from,to,dist,weight", "{s},{t},5,{v}"),
        ("from,to,inverse_distance", "{s},{t},{v}"),
        ("OID,STATE,NID,WEIGHT", "{k},{s},{t},{v}"),
        ("from,to,dist_decay", "{s},{t},{v}"),
        ("row,col,value", "{s},{t},{v}"),
        ("Trade, by partner\nFrom: a survey\n\nfrom;to;weight", "{s};{t};{v},0"),
        ("Flows,,\nExported,2024-01-31,\nhere,there,weight", "{s},{t},{v}"),
        ("from,to,weight\n-,-,(t)", "{s},{t},{v}"),
        ("from to weight", " {s}  {t} {v},00"),
    ],
)
def test_the_weight_is_found_among_other_columns_and_below_titles(read, header, row):
    assert links(read(star(header, row))) == WEIGHTED


@pytest.mark.parametrize("header", ["from,to,flow", "a,b,c", ""])
def test_an_unknown_column_is_the_weight_only_with_a_warning(read, header):
    text = star(header, "{s},{t},{v}")
    with pytest.warns(UserWarning, match="taken as the weight.*values=False"):
        assert links(read(text)) == WEIGHTED
    assert links(read(text, values=True)) == links(read(text, columns=(0, 1, 2))) == WEIGHTED
    assert links(read(text, values=False)) == STAR


def test_columns_can_be_named(read):
    text = star("flow,partner,km,reporter", "{v},{t},7,{s}")
    assert links(read(text, columns=("reporter", "partner", "flow"))) == WEIGHTED
    assert links(read(text, columns=("reporter", "partner"))) == STAR
    with pytest.raises(js.InputError, match="Did you mean 'partner'"):
        read(text, columns=("reporter", "partnr"))
    with pytest.warns(UserWarning, match="'LENGTH', 'NODES' were not used"):
        assert links(read(star("src_ID,nbr_ID,LENGTH,NODES", "{s},{t},{v},0"))) == STAR
    with pytest.warns(UserWarning, match="row numbers"):
        assert links(read(star("", "{k},{s},{t}"))) == STAR


def pair(read, first, second, delimiter=",", **options):
    text = f'from,to,weight\nA,B,"{first}"\nB,A,"{second}"\n'
    text = text.replace(",", delimiter, 2).replace("A,B,", f"A{delimiter}B{delimiter}")
    return list(links(read(text.replace("B,A,", f"B{delimiter}A{delimiter}"), **options)).values())


@pytest.mark.parametrize(
    ("first", "second", "delimiter", "expected"),
    [
        ("1,250", "980.5", ",", [1250, 980.5]),
        ("1,250", "980,5", ",", [1.25, 980.5]),
        ("1.250", "980,5", ";", [1250, 980.5]),
        ("1,250", "2,500,000", ";", [1250, 2.5e6]),
        ("1.250", "2.500.000", ";", [1250, 2.5e6]),
        ("1,250", "0,125", ";", [1.25, 0.125]),
        ("1.125", "2", ",", [1.125, 2]),
        ("1\u00a0250,5", "\u22122", ";", [1250.5, -2]),
        ("1'250.5", "12,34,567", ";", [1250.5, 1234567]),
        ("1,5E-13", "2E+12", ";", [1.5e-13, 2e12]),
    ],
)
def test_the_whole_column_decides_the_decimal_mark(read, first, second, delimiter, expected):
    assert pair(read, first, second, delimiter) == expected


@pytest.mark.parametrize(
    ("first", "delimiter", "guess"),
    [("1,250", ",", 1250), ("1,250", ";", 1.25), ("1.250", ";", 1.25)],
)
def test_a_decimal_mark_that_cannot_be_told_is_asked_about(read, first, delimiter, guess):
    with pytest.warns(UserWarning, match="decimal="):
        assert pair(read, first, "980", delimiter) == [guess, 980]
    for mark in ".,":
        assert pair(read, first, "980", delimiter, decimal=mark)[0] == (
            1.25 if mark in first else 1250
        )


def test_mixed_decimal_marks_warn(read):
    with pytest.warns(UserWarning, match="mixes decimal marks"):
        assert pair(read, "0,5", "0.25") == [0.5, 0.25]


def test_a_blank_target_that_turns_ids_to_floats(read):
    table = pd.DataFrame({"source": [1, 2, 3], "target": [2, 1, None]})
    for text in (table.to_csv(index=False), table.to_csv(na_rep="NA")):
        w = read(text)
        assert (w.ids.tolist(), w.islands, w.n_links) == ([1, 2, 3], [3], 2)


@pytest.mark.parametrize(
    ("rows", "ids"),
    [
        ("01001,1003\n01003,1001", ["01001", "01003"]),
        ("1001,01003\n1003,01001", ["01001", "01003"]),
        ("1e+05,7\n7,100000", [100000, 7]),
        ('"1,001",7\n7,1001', [1001, 7]),
        ("1.0,2.0\n2.0,1.0", [1, 2]),
        ('="01",="02"\n02,01', ["01", "02"]),
        ("A\u030are,b\nb,\u00c5re", ["\u00c5re", "b"]),
        ("01,1\n1,01", ["01", "1"]),
        ("1.1,1.10\n1.10,1.1", ["1.1", "1.10"]),
    ],
)
def test_spellings_in_one_file(read, rows, ids):
    assert read(f"from,to\n{rows}\n") == js.Weights([[0, 1], [1, 0]], ids)


def test_ids_that_read_alike_are_not_merged_without_evidence(read):
    text = "from,to\n01,5\n5,01\n1,6\n6,1\n"
    with pytest.warns(UserWarning, match="'01', '1' read alike"):
        assert read(text).n == 4
    assert read(text, ids=["01", "1", "5", "6"]).n_components == 2
    assert read(text, ids=[1, 5, 6]).n_components == 1
    assert read("from,to\n01,5\n1,5\n5,01\n5,1\n").n == 3
    assert read("3\n1 2.0 1\n2 1.0 1\n3 3 0\n", "w.gwt").islands == [3]


def test_a_table_finds_ids_that_lost_a_last_zero():
    w = js.Weights(np.eye(3)[[1, 2, 0]], ["101.10", "101.02", "102.00"])
    assert w.subset([102.0, 101.1, 101.02]).ids.tolist() == ["102.00", "101.10", "101.02"]
    with pytest.raises(js.InputError, match=r"not in the weights: '101\.1'"):
        w.subset(["101.10", "101.1"])


def test_ids_that_look_like_something_else(read):
    assert read("from,to\nZA,BW\nZA,NA\nBW,ZA\n").ids.tolist() == ["ZA", "BW", "NA"]
    assert read("a,i\nj,a\ni,j\n").n_links == 3
    assert links(read("id,nearest,share\n1,2,1\n2,1,1\n3,2,1\n")) == dict.fromkeys(
        [(1, 2), (2, 1), (3, 2)], 1
    )


def test_suspect_files_warn(read):
    ring = "from,to\n1,2\n2,3\n3,4\n4,1\n"
    with pytest.warns(UserWarning, match="'#REF!' are not"):
        read(ring + "#REF!,1\n")
    with pytest.warns(UserWarning, match="totals"):
        assert links(read(star("from,to,weight", "{s},{t},{v}") + "Total,,190\n")) == WEIGHTED
    with pytest.warns(UserWarning, match="'id' was taken for row numbers"):
        read("id,n1,n2\n1,2,3\n2,1,3\n3,1,4\n4,3,2\n5,4,3\n")
    once = "from,to\n1,2\n1,3\n1,4\n2,3\n2,4\n3,4\n"
    with pytest.warns(UserWarning, match="symmetrized"):
        assert read(once).n_links == 6
    with warnings.catch_warnings(action="error"):
        read(once, columns=("from", "to"))
