"""Which column of a table of cases sets which constant, and in what unit."""

import openpyxl
import pytest
from helpers import write
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl

MODEL = """const span = 20 [m]
const E = 200
const e = 1
const T = 20 [degC]
const share = 0.1
const loads = [1, 2]
{cases}
threshold limit_value = 3
R ~ Normal(mean = span / 1 [m] + E + e + share + sum(loads) + T / 1 [K], std = 1)
let half = R / 2
limit g fails when half <= limit_value
""".replace("T / 1 [K]", "(T - 0 [degC]) / 1 [K]")


def read(folder, table, cases='cases from "t.csv"', encoding="utf-8"):
    (folder / "t.csv").write_bytes(table.encode(encoding))
    model = reldsl.compile(write(folder, m_rel=MODEL.format(cases=cases)))
    rows = model._compiled.cases.rows
    return [(own.label, own.fault or own.values) for own in rows], [
        w.message for w in model.warnings
    ]


@pytest.mark.parametrize(
    ("table", "values"),
    [
        ("id,span\nG1,12\n", {"span": 12}),
        ("id,SPAN (mm)\nG1,12000\n", {"span": 12}),
        ('id,"Span, mm"\nG1,12000\n', {"span": 12}),
        ("id;span [cm]\nG1;1200,5\n", {"span": 12.005}),
        ("id,span\n,mm\nG1,12000\n", {"span": 12}),
        ("id\tspan\r\nG1\t12000 mm\r\n", {"span": 12}),
        ("Bridge 7\n\nid,span,,\nG1,12,,\n,,,\n", {"span": 12}),
        ("e,id,E\n3,G1,210\n", {"e": 3, "E": 210}),
        ("id,Limit value\nG1,4\n", {"limit_value": 4}),
        ("id,T [K]\nG1,273.15\n", {"T": 0}),
        ("id,share [%]\nG1,15\n", {"share": 0.15}),
        ("id,share\nG1,15%\n", {"share": 0.15}),
    ],
)
def test_a_column_sets_the_constant_of_its_name_in_that_ones_unit(tmp_path, table, values):
    assert read(tmp_path, table) == ([("G1", pytest.approx(values))], [])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("id,R\na,1\n", "column 'R' names the random variable 'R'"),
        ("id,span,r\na,1,1\n", "column 'r' names the random variable 'R'"),
        ("id,loads\na,1\n", "names the vector 'loads'"),
        ("id,span [kN]\na,1\n", "it is in kN"),
        ("id,span,span [m]\na,1,1\n", "two columns set 'span'"),
        ("id,width\na,1\n", "no column has the name of a const"),
        ("1,2\n3,4\n", "no column has the name of a const"),
        ("id,span\n", "it has no rows"),
        ("id,span\na,x\nb,y\n", "no row can be read; t.csv, line 2"),
    ],
)
def test_a_table_that_cannot_be_meant_is_refused(tmp_path, table, cause):
    with pytest.raises(reldsl.ModelError, match=cause):
        read(tmp_path, table)


@pytest.mark.parametrize(
    ("table", "doubt"),
    [
        ("id,E,spna\na,1,2\n", "'spna' sets nothing, but is nearly a constant's name"),
        ("id,E,span_mm\na,1,2\n", "'span_mm' sets nothing, but is nearly"),
        ("id,span,SPAN\na,1,2\n", "'SPAN' sets nothing, but is nearly"),
        ("id,E,half\na,1,2\n", "'half' is no const"),
        ("id,E [GPa]\na,1\n", "it is in GPa"),
        ("id,E\na,1\nb,2\nTotal,3\n", "line 4 may sum up the others, and counts as a case"),
        ("id,E\na,1\na,2\n", "several cases have the label 'a'"),
    ],
)
def test_a_doubtful_column_gets_a_warning(tmp_path, table, doubt):
    (warning,) = read(tmp_path, table)[1]
    assert doubt in warning


def test_a_row_may_be_called_what_a_summary_is_and_ditto_follows_no_bad_row(tmp_path):
    rows, _ = read(tmp_path, 'id,E\nmin,1\nmax,3\nmean,2\n,"\nbad,1,2\nnext,"\n')
    assert [label for label, _ in rows] == ["min", "max", "mean", "line 5", "bad", "next"]
    assert [own for _, own in rows[2:4]] == [{"E": 2}] * 2
    assert "no value" in rows[-1][1]


def test_a_sheet_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for title, spans in (("2025", [1, 2]), ("2026", [3.5, "=1/0"])):
        sheet = book.create_sheet(title)
        for row in (["no", "span [m]"], *zip(["007", 8], spans, strict=True)):
            sheet.append(row)
    book.save(tmp_path / "t.xlsx")
    (first, second), _ = read(tmp_path, "", 'cases from "t.xlsx", sheet = "2026"')
    assert first == ("007", {"span": 3.5})
    assert second[0] == "8" and isinstance(second[1], str)


@settings(max_examples=20)
@given(
    st.lists(st.floats(0.001, 1e6).map(lambda x: round(x, 4) + 1e-5), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_a_table_as_people_save_it_gives_the_same_cases(
    tmp_path_factory, spans, marks, end, encoding
):
    rows = [(f"Träger {n}", repr(span).replace(".", marks[1])) for n, span in enumerate(spans)]
    table = end.join(map(marks[0].join, [("Nr", "span"), *rows]))
    found, _ = read(tmp_path_factory.mktemp("table"), table, encoding=encoding)
    assert found == [(label, {"span": span}) for (label, _), span in zip(rows, spans, strict=True)]
