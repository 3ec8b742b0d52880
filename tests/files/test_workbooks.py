import datetime
import zipfile

import openpyxl
import pytest
from helpers import write

import reldsl
from reldsl.errors import Fault
from reldsl.files import workbook
from reldsl.files.table import Reading, read_measurements


def saved(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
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
    return read_measurements(path, column, lambda _: None, Reading(**said))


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
    with pytest.raises(Fault, match="line 4 sums up"):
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
