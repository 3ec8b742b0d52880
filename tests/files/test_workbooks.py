import datetime
import zipfile

import openpyxl
import pytest
from helpers import write
from tables import CORES, seen

import reldsl
from benchmarks import workbooks
from benchmarks.workbooks import STRICT, sheet
from reldsl.errors import Fault
from reldsl.files import workbook
from reldsl.files.table import ReadingOptions, read_measurements


def saved(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        own = book.create_sheet(title)
        for row in rows:
            own.append(row)
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in data for data in members.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data.replace(old, new))
    return path


def read(path, column="fy", **said):
    return read_measurements(path, column, lambda _: None, ReadingOptions(**said))


@pytest.mark.parametrize(
    "rows",
    [
        [["fy"], [355.125], [1402], [0.5]],
        [
            ["Coupons, series 2"],
            [],
            [None, "Nr", "FY (MPa)"],
            [None, 1, 355.125, "cracked"],
            [],
            [None, 2, 1402],
            [None, 3, 0.5],
        ],
        [
            ["id", "fy"],
            [None, "N/mm2"],
            ["a", 355.125],
            ["b", " 1 402,0"],
            ["id", "fy"],
            ["c", "0,5"],
        ],
    ],
)
def test_a_sheet_as_people_fill_it(tmp_path, rows):
    assert read(saved(tmp_path, tests=rows, empty=[])).values == [355.125, 1402, 0.5]


def test_a_number_cell_says_nothing_of_the_decimal_mark_in_text_cells(tmp_path):
    assert read(saved(tmp_path, s=[["fy"], [31.25], ["0,5"]])).values == [31.25, 0.5]


def test_sheets_run_outs_formulas_and_a_wrong_recorded_size(tmp_path):
    path = saved(
        tmp_path, **{"2025": [["fy"], [1]], "Series B": [["fy"], [2], [">2e6"], ["=A2*2"]]}
    )
    edited(edited(path, b"<v />", b"<v>4</v>"), b'ref="A1:A4"', b'ref="A1:A1"')
    assert read(path, None, sheet="series b")[:2] == ([2, 2e6, 4], [0, 1, 0])
    with pytest.raises(Fault, match="several sheets"):
        read(path)
    with pytest.raises(Fault, match="no sheet '2026'"):
        read(path, sheet="2026")


@pytest.mark.parametrize(
    ("last", "cause"),
    [
        ("=A2*2", "saved without its value"),
        ("#DIV/0!", "not a number"),
        (datetime.date(2026, 3, 4), "not a number"),
        (True, "not a number"),
    ],
)
def test_a_cell_that_is_no_measurement(tmp_path, last, cause):
    with pytest.raises(Fault, match=f"line 4.*{cause}"):
        read(saved(tmp_path, s=[["fy"], [1], [2], [last]]))


def test_an_average_below_the_column_is_no_measurement(tmp_path):
    path = edited(
        saved(tmp_path, s=[["fy"], [1], [2], ["=AVERAGE(A2:A3)"]]), b"<v />", b"<v>1.5</v>"
    )
    with pytest.raises(Fault, match=r"line 4.* sums up"):
        read(path)


def test_a_workbook_that_is_damaged_or_too_large(tmp_path, monkeypatch):
    path = saved(tmp_path, s=[["fy"], [1]])
    with pytest.raises(Fault, match="not a workbook that can be read"):
        read(edited(path, b"</sheetData>", b"</sheet"))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(Fault, match="the limit of"):
        read(path)


def test_a_list_a_csv_file_and_a_workbook_give_one_fit(tmp_path):
    values = [31.125, 35.875, 33.375, 29.625]
    saved(tmp_path, **{"2026": [["fc"], *([value] for value in values)], "notes": [["none"]]})
    csv = "\n".join(["fc", *(str(value).replace(".", ",") for value in values)])
    pfs = {
        reldsl.compile(
            write(
                tmp_path, m_rel=f"V ~ Normal(data = {data})\nlimit g fails when V < 25", d_csv=csv
            )
        )
        .solve(method="form")
        .pf
        for data in (
            values,
            '"t.xlsx", sheet = "2026"',
            '"t.xlsx", sheet = 2026',
            '"d.csv", decimal = ","',
            'column("t.xlsx", "fc", sheet = "2026")',
        )
    }
    assert len(pfs) == 1


def test_a_stated_decimal_mark_settles_thousands_and_is_checked(tmp_path):
    path = write(tmp_path, d_csv="fy\n1,234\n2,500")
    assert read(path, decimal=",").values == [1.234, 2.5]
    assert read(path, decimal=".").values == [1234, 2500]
    with pytest.raises(Fault, match="does not have the decimal mark"):
        read(write(tmp_path, d_csv="fy\n0.125\n2.500"), decimal=",")


CELLS = [["fc"], *([own] for own in CORES)]
STALE = '<calcPr fullCalcOnLoad="1"/>'


def book(folder, rows, data='"t.xlsx"', unit="MPa", **options):
    workbooks.saved(folder / "t.xlsx", workbooks.workbook(rows, **options))
    return seen(folder, None, data, unit)


@pytest.mark.parametrize(
    "options",
    [
        {"namespace": STRICT},
        {"fills": "<fills><fill/></fills>"},
        {"calculation": STALE},
        {"after": '<mergeCells><mergeCell ref="B1:XFD1048576"/></mergeCells>'},
        *(
            {"formats": [own]}
            for own in ("0.0 MPa", r"0.0\ \M\P\a", '#,##0.0" N/mm²";[Red]-0', "0.0E+00")
        ),
    ],
)
def test_an_ordinary_workbook_is_read(tmp_path, options):
    assert book(tmp_path, sheet(CELLS, style=1), **options) == (sorted(CORES), "")


def test_the_unit_in_a_cells_format(tmp_path):
    assert book(tmp_path, sheet(CELLS, 1), unit="m", formats=["0.0 mm"]).is_of(
        [v / 1e3 for v in CORES]
    )
    assert book(tmp_path, sheet(CELLS, 1), unit="%", formats=['0.0"%"']) == (sorted(CORES), "")
    assert "in thousands" in book(tmp_path, sheet(CELLS, 1), formats=["#,##0,"]).said
    assert "date or time" in book(tmp_path, sheet(CELLS, 1), formats=["mm:ss.0"]).said


@pytest.mark.parametrize(
    "formula",
    [
        "SUBTOTAL(109,[fc])",
        "AVERAGE(Table1[[#Data],[fc]])",
        "AVERAGE(A2,A3,A4)",
        "ROUND(_xlfn.STDEV.S($A$2:A33),1)",
    ],
)
def test_a_formula_that_sums_up_its_column(tmp_path, formula):
    assert "line 34: the formula" in book(tmp_path, sheet([*CELLS, [(formula, 35)], [36]])).said


def test_such_a_formula_that_was_copied_along(tmp_path):
    rows = sheet([["a", "fc"], *([1, own] for own in CORES)]) + (
        '<row r="34"><c r="A34"><f t="shared" ref="A34:B34" si="0">MAX(A2:A33)</f><v>1</v></c>'
        '<c r="B34"><f t="shared" si="0"/><v>35</v></c></row>'
    )
    assert "sums up" in book(tmp_path, rows, '"t.xlsx", column = "fc"').said


@pytest.mark.parametrize("formula", ["AVERAGE(B{0}:D{0})", "MAX(T[@fc],1)", "AVERAGE(raw!A1:A3)"])
def test_a_formula_of_one_specimen(tmp_path, formula):
    rows = [["fc"], *([(formula.format(n), own)] for n, own in enumerate(CORES, 2))]
    assert book(tmp_path, sheet(rows), calculation=STALE) == (sorted(CORES), "")


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        (sheet([*CELLS, [("30+5", 0)]]), {"calculation": STALE}, "saved as 0, without its value"),
        (sheet([*CELLS, [("2*17", 34)], [("30+5", 0)]]), {"calculation": STALE}, "perhaps without"),
        (
            sheet(CELLS),
            {"after": '<mergeCells><mergeCell ref="A4:A5"/></mergeCells>'},
            "line 5: the value",
        ),
        (sheet(CELLS) + sheet([[35]], first=7), {}, "row 7 is in it twice"),
        (sheet(CELLS) + sheet([[35]], first=2_000_000_000), {}, "beyond the limit of a sheet"),
        (sheet(CELLS) + "<row/>" * 2_000_000, {}, "unpacks to more than the limit"),
        (
            "".join(
                f'<row><c r="{openpyxl.utils.get_column_letter(n)}{n}"><v>1</v></c></row>'
                for n in range(1, 1500)
            ),
            {},
            "strewn over",
        ),
    ],
    ids=range(7),
)
def test_a_workbook_that_does_not_hold_what_it_shows(tmp_path, rows, options, cause):
    assert cause in book(tmp_path, rows, **options).said


def test_cells_far_apart_and_entities(tmp_path):
    far = '<row r="1048576"><c r="XFD1048576" t="inlineStr"><is><t>end</t></is></c></row>'
    assert book(tmp_path, sheet(CELLS) + far, '"t.xlsx", column = "fc"').is_of(CORES)
    parts = workbooks.workbook(sheet(CELLS))
    parts["xl/workbook.xml"] = '<!DOCTYPE a [<!ENTITY a "b">]>' + parts["xl/workbook.xml"]
    with pytest.raises(Fault, match="not a workbook that can be read"):
        read(workbooks.saved(tmp_path / "t.xlsx", parts), "fc")
