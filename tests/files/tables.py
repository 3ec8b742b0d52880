"""One sample, and the means to write it down and to see what a model makes of it."""

import zipfile
from typing import NamedTuple

import numpy as np
from helpers import write

import reldsl

# In MPa, to a tenth.
CORES = (38 + 4 * np.random.default_rng(5).standard_normal(32)).round(1).tolist()
PSI = 4.4482216152605 / 0.0254**2 / 1e6
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


class Seen(NamedTuple):
    # In rising order; None if the model was refused.
    values: list[float] | None
    said: str

    def is_of(self, values, rel=1e-9):
        same_size = self.values is not None and len(self.values) == len(values)
        return same_size and np.allclose(self.values, sorted(values), rtol=rel, atol=0)


def seen(folder, table, data='"t.csv"', unit="MPa", before=""):
    """The values that a fit is given, and all that the compiler says but of their number and fit."""
    if table is not None:
        (folder / "t.csv").write_bytes(table if isinstance(table, bytes) else table.encode())
    declared = f" [{unit}]" * bool(unit)
    text = f"{before}\nV ~ Normal(data = {data}){declared}\nlimit g fails when V <= 1{declared}"
    try:
        model = reldsl.compile(write(folder, m_rel=text))
    except reldsl.ModelError as error:
        values, diagnostics = None, error.diagnostics
    else:
        values = model._compiled.problem.declared.variables[-1].fit.values.tolist()
        diagnostics = model.warnings
    said = [f"{own.message} ({own.help})" for own in diagnostics]
    return Seen(
        values, "\n".join(s for s in said if "fitted to only" not in s and "badly" not in s)
    )


def column(heading, values=CORES):
    return "\n".join([heading, *map(str, values)]) + "\n"


def workbook(rows, formats=(), after="", calculation="", namespace=MAIN, fills=""):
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

    def related(*parts):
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


def saved(path, parts):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return path


def sheet(rows, style=0, first=1):
    """Of lists of cells. A pair is a formula and its value."""

    def cell(place, own):
        if isinstance(own, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{own}</t></is></c>'
        formula, value = (f"<f>{own[0]}</f>", own[1]) if isinstance(own, tuple) else ("", own)
        return "" if own is None else f'<c r="{place}" s="{style}">{formula}<v>{value}</v></c>'

    return "".join(
        f'<row r="{line}">{"".join(cell(f"{chr(65 + i)}{line}", own) for i, own in enumerate(row))}</row>'
        for line, row in enumerate(rows, first)
    )
