"""Writes workbooks part by part, so that they can hold what no library would write."""
# ruff: noqa: E501

import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
STRICT = "http://purl.oclc.org/ooxml/spreadsheetml/main"


def workbook(
    rows: str,
    formats: Sequence[str] = (),
    after: str = "",
    calculation: str = "",
    namespace: str = MAIN,
    fills: str = "",
) -> dict[str, str]:
    """Its parts by name. `rows` is the XML of the cells, and `formats` are styles 1, 2 and so on."""
    codes = "".join(
        f"<numFmt numFmtId=\"{164 + i}\" formatCode='{f}'/>" for i, f in enumerate(formats)
    )
    styles = "".join(f'<xf numFmtId="{164 + i}"/>' for i in range(len(formats)))
    kinds = (
        RELATIONS
        if namespace == MAIN
        else "http://purl.oclc.org/ooxml/officeDocument/relationships"
    )

    def related(*parts: tuple[str, str]) -> str:
        own = (f'<Relationship Id="{k}" Type="{kinds}/{k}" Target="{path}"/>' for k, path in parts)
        return f'<Relationships xmlns="http://schemas.openxmlformats.org/package/2006/relationships">{"".join(own)}</Relationships>'

    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml"
    return {
        "[Content_Types].xml": '<Types xmlns="http://schemas.openxmlformats.org/package/2006/content-types">'
        f'<Override PartName="/xl/workbook.xml" ContentType="{kind}.sheet.main+xml"/></Types>',
        "_rels/.rels": related(("officeDocument", "xl/workbook.xml")),
        "xl/_rels/workbook.xml.rels": related(
            ("worksheet", "worksheets/s.xml"), ("styles", "styles.xml")
        ),
        "xl/workbook.xml": f'<workbook xmlns="{namespace}" xmlns:r="{kinds}"><sheets>'
        f'<sheet name="s" sheetId="1" r:id="worksheet"/></sheets>{calculation}</workbook>',
        "xl/styles.xml": f'<styleSheet xmlns="{namespace}"><numFmts>{codes}</numFmts>{fills}'
        f'<cellXfs><xf numFmtId="0"/>{styles}</cellXfs></styleSheet>',
        "xl/worksheets/s.xml": f'<worksheet xmlns="{namespace}"><sheetData>{rows}</sheetData>{after}</worksheet>',
    }


def saved(path: Path, parts: Mapping[str, str]) -> Path:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def sheet(rows: Sequence[Sequence[object]], style: int = 0, first: int = 1) -> str:
    """Of lists of cells. A pair is a formula and its value."""

    def cell(place: str, own: object) -> str:
        if isinstance(own, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{own}</t></is></c>'
        formula, value = (f"<f>{own[0]}</f>", own[1]) if isinstance(own, tuple) else ("", own)
        return "" if own is None else f'<c r="{place}" s="{style}">{formula}<v>{value}</v></c>'

    return "".join(
        f'<row r="{line}">{"".join(cell(f"{chr(65 + i)}{line}", own) for i, own in enumerate(row))}</row>'
        for line, row in enumerate(rows, first)
    )
