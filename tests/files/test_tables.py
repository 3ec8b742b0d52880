import pytest
from hypothesis import given
from hypothesis import strategies as st

from reldsl.errors import Fault
from reldsl.files.table import read_measurements, read_runs

VALUES = [[355.5], [1402.25], [-0.125]]


def read(folder, data, names=("fy",)):
    (folder / "t.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    if names is None:
        return [[own] for own in read_measurements(folder / "t.csv", None, lambda _: None).values]
    return read_runs(folder / "t.csv", [], list(names), lambda _: None)[0]


@pytest.mark.parametrize(
    "data",
    [
        "id,fy\na,355.5\nb,1402.25\nc,-0.125",
        "id;fy\r\na;355,5\r\nb;1.402,25\r\nc;-0,125\r\n",
        "sep=;\nPrüfung, Serie 2;\n;\nID; FY (MPa)\na;355,5\n\n;\nb;1 402,25\nc;−1,25E-01\n;\n".encode(
            "utf-16"
        ),
        "Prüfung\nid\tFy \na\t355.5\nb\t1'402.25\nc\t-.125\n".encode("cp1252"),
        '\ufeff"id","fy"\n"a,1","355.5"\n"b","1,402.25"\nid,fy\nc,-0.125,\n',
        'id,fy\na,"355,5"\nb,"1402,25"\nc,"-0,125"',
        "id,fy\n-,[N/mm2]\na,355.5\nb,1402.25\nc,-0.125",
        "fy\n355,5\n1402,25\n-0,125\n",
        "id,fy\ra,355.5\rd,\rb,1402.25\rc,-0.125\r",
    ],
)
def test_a_table_as_spreadsheets_save_it(tmp_path, data):
    assert read(tmp_path, data) == VALUES


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("fy\n1,234\n2,345", "decimals or thousands"),
        ("id;fy\na;1.234\nb;2.345", "decimals or thousands"),
        ("d;fy\n1.5;1,234\n2.5;2,345", "decimals or thousands"),
        ("id,fy\na,>400\nb,1", "line 2: '>400' is a bound"),
        ('id,fy,note\na,1,"5 inch\nb,2,\nc,3,6"\nd,4,', "takes whole rows"),
        ("id;fy\na;1,5\nb;2.5", "different decimal marks"),
        ("id,fy\na,355,5\n", "line 2 has more cells"),
        ("id,fy\na,1\nb,lost", "line 3, column 'fy': 'lost' is not a number"),
        ("id,fy\na,about 350\nb,1", "not a number"),
        ("id,fy\na,1\nb,2\nTotal,3", "line 4 sums up"),
        ("id,fy\na,inf", "not a number"),
        ("id,fy\na,01.02.2024", "not a number"),
        ("id,fu\na,1", "no column 'fy'"),
        ("Fy,FY\n1,2", "2 columns"),
        ("", "empty"),
        (b"PK\x03\x04", "office document"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, data, cause):
    with pytest.raises(Fault, match=cause):
        read(tmp_path, data)


def test_exact_spelling_comes_first_and_one_column_needs_no_name(tmp_path):
    assert read(tmp_path, "e,E\n1,2", ["E", "e"]) == [[2, 1]]
    assert read(tmp_path, "Yield strength\nfy\n1.5\n2", None) == [[1.5], [2]]


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    st.sampled_from([",.", ";,", "\t,"]),
)
def test_any_number_is_read_exactly(tmp_path_factory, values, marks):
    rows = "".join(f"x{marks[0]}{repr(value).replace('.', marks[1])}\n" for value in [0.5, *values])
    assert read(tmp_path_factory.getbasetemp(), f"id{marks[0]}fy\n{rows}")[1:] == [
        [v] for v in values
    ]


def measurements(folder, text, column=None):
    (folder / "t.csv").write_text(text, "utf-8")
    remarks = []
    found = read_measurements(folder / "t.csv", column, remarks.append)
    return found, [*remarks, *filter(None, [found.left_out]), *found.doubts]


@pytest.mark.parametrize("column", [None, "N"])
def test_censored_values_wherever_they_stand(tmp_path, column):
    found, remarks = measurements(tmp_path, "N\n>2e6\n≥ 2 000 000\n>=2E+06\n<40\n≤40,5\n7", column)
    assert found[:2] == ([2e6, 2e6, 2e6, 40, 40.5, 7], [1, 1, 1, -1, -1, 0])
    assert not remarks


def test_with_semicolons_the_comma_is_the_decimal_mark(tmp_path):
    found, (remark,) = measurements(tmp_path, "Nr;fy\n1;339,533\n2;351,207", "fy")
    assert found.values == [339.533, 351.207]
    assert "comma is read as the decimal mark" in remark.message and remark.help


@pytest.mark.parametrize(
    ("text", "column", "said", "is_doubt"),
    [
        ("id,fy\n-,MPa\na,1\nb,2", "fy", "line 2 ('MPa') is read as units", False),
        ("id,fy\na,1\nid,fy\nb,2", "fy", "again on line 3", False),
        ("id,fy\na,broken\nb,1\nc,2", "fy", "line 2 ('broken') is read as a heading", True),
        ("id,fy\na,1\nb,\nc,2\nd", "fy", "lines 3, 5", True),
        ("id,fy\na,\nb,\nid,fy\nc,1\nd,2", "fy", "lines 2, 3", True),
        ("a,7\nid,fy\nb,1\nc,2", "fy", "line 1", True),
        ("N\nrunout\nrunout\n1\n2", None, "line 1", True),
        ("9\nseries B\n1\n2", None, "line 1", True),
    ],
)
def test_no_row_is_passed_over_unsaid(tmp_path, text, column, said, is_doubt):
    found, remarks = measurements(tmp_path, text, column)
    assert found.values == [1, 2]
    assert [bool(remark.help) for remark in remarks if said in remark.message] == [is_doubt]


@given(
    st.lists(st.sampled_from(["7", ">7", "<7", "runout", "MPa", "N", "-"]), min_size=1, max_size=6)
)
def test_a_column_is_read_whole_or_remarked_on(tmp_path_factory, cells):
    try:
        found, remarks = measurements(tmp_path_factory.getbasetemp(), "\n".join(["N", *cells, "1"]))
    except Fault as fault:
        assert "line" in fault.message
    else:
        assert len(found.values) == len(cells) + 1 or remarks


def test_a_row_of_ten_thousand_columns(tmp_path):
    rows = [[f"x[{i}]" for i in range(10_000)], [repr(i / 7) for i in range(10_000)]]
    assert read(tmp_path, "\n".join(map(",".join, rows)), ["x[9999]"]) == [[9999 / 7]]
