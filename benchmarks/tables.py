"""Awkward workbooks by reldsl, openpyxl and python-calamine; and what small files of vast size cost.

Each reading is a process of its own, with 20 s and 4 GB. python-calamine is left out unless installed.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

from benchmarks.workbooks import STRICT, saved, sheet, workbook

VALUES = [31.2, 35.9, 33.4, 29.8, 36.7]
CELLS = [["fc"], *([own] for own in VALUES)]
PLAIN, STYLED = sheet(CELLS), sheet(CELLS, style=1)
_SECONDS, _BYTES = 20, 4 * 2**30

ORDINARY = {
    "Strict namespaces": workbook(PLAIN, namespace=STRICT),
    "an empty fill": workbook(PLAIN, fills="<fills><fill/></fills>"),
    "the format 0.0 mm": workbook(STYLED, ["0.0 mm"]),
}
# A reader must show what sets these apart from their twin, which holds plain measurements.
TWINS = {
    "per cent cells": (workbook(STYLED, ["0.0%"]), workbook(STYLED, ["0.0"])),
    "a formula of the mean": (
        workbook(sheet([*CELLS, [("AVERAGE(A2,A3)", 33)]])),
        workbook(sheet([*CELLS, [33]])),
    ),
    "a row that comes twice": (
        workbook(PLAIN + sheet([[35]], first=6)),
        workbook(sheet([*CELLS[:-1], [35]])),
    ),
}


def vast() -> dict[str, dict[str, str] | str]:
    far = '<row r="1048576"><c r="XFD1048576"><v>1</v></c></row>'
    merges = '<mergeCell ref="A2:XFD1048576"/>' * 50_000
    column = sheet([["fc"], *([n] for n in range(5000))])
    entities = workbook(PLAIN)
    laughs = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    entities["xl/workbook.xml"] = f'<!DOCTYPE a [<!ENTITY e0 "ha">{laughs}]><a>&e9;</a>'
    return {
        "row 2,000,000,000": workbook(PLAIN + sheet([[35]], first=2_000_000_000)),
        "a cell at XFD1048576": workbook(PLAIN + far),
        "90 MB of empty rows": workbook(PLAIN + "<row/>" * 15_000_000),
        "1 MB of empty cells": workbook(PLAIN + f"<row>{'<c/>' * 245_000}</row>"),
        "1 MB of equal values": workbook(PLAIN + "<row><c><v>1</v></c></row>" * 38_000),
        "50,000 merges of the sheet": workbook(column, after=f"<mergeCells>{merges}</mergeCells>"),
        "entities": entities,
        "CSV: a million commas": "fc" + "," * 1_000_000 + "\n" + "1\n2\n3\n" * 1000,
        "CSV: 100,000 brackets": "fc " + "(" * 100_000 + "\n1\n2\n3\n",
        "CSV: 100,000 digits": "fc\n1\n2\n1e" + "9" * 100_000 + "\n" + "1" * 100_000 + "x\n",
        "CSV: 100,000 spaces": "id" + " " * 100_000 + "fc\n1 1\n2 2\n3\n",
        "CSV: 100,000 quotes": "id,fc\n" + '",' * 50_000 + "\n" + '"\n' * 50_000,
    }


def read(reader: str, path: str) -> object:
    """All that the reader tells of the first column."""
    if reader == "openpyxl":
        import openpyxl

        rows = openpyxl.load_workbook(path, read_only=True).worksheets[0].iter_rows(max_col=1)
        cells = [cell for (cell,) in rows if cell.value is not None][1:]
        return [cell.value for cell in cells], [cell.number_format for cell in cells]
    if reader == "python_calamine":
        from python_calamine import CalamineWorkbook

        rows = CalamineWorkbook.from_path(path).get_sheet_by_index(0).to_python()
        return [row[0] for row in rows[1:] if row[0] != ""], None
    from reldsl.errors import Fault
    from reldsl.files.table import read_measurements

    try:
        found = read_measurements(Path(path), "fc", lambda _: None)
    except Fault as fault:
        return None, fault.message
    return found.values, found.heading.is_fraction


def measured(reader: str, path: Path, content: dict[str, str] | str) -> tuple[object, str]:
    """What it read, or None if it crashed; and what that cost."""
    path.write_text(content) if isinstance(content, str) else saved(path, content)
    started, command = time.perf_counter(), [sys.executable, "-m", __spec__.name, reader, str(path)]
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=_SECONDS)
    except subprocess.TimeoutExpired:
        return None, f"over {_SECONDS} s"
    if done.returncode:
        return None, "crashes"
    found, peak = json.loads(done.stdout)
    return found, f"{time.perf_counter() - started:.1f} s, {peak / 1024:.0f} MB"


def main() -> None:
    readers = [own for own in ("reldsl", "openpyxl", "python_calamine") if find_spec(own)]
    print("| Workbook |", " | ".join(readers), "|")
    with tempfile.TemporaryDirectory() as name:
        path = Path(name, "t.xlsx")
        for title, parts in ORDINARY.items():
            found = [measured(reader, path, parts)[0] for reader in readers]
            words = [
                "refuses" if not f else "reads" if f[0] == VALUES else "misreads" for f in found
            ]
            print(f"| {title} |", " | ".join(words), "|")
        for title, pair in TWINS.items():
            found = [[measured(reader, path, own)[0] for own in pair] for reader in readers]
            tells = [own[0] != own[1] and (own[0] or [None])[0] != VALUES for own in found]
            tells = [a != b for a, b in found] if "twice" not in title else tells
            print(f"| {title} |", " | ".join("tells" if t else "hides" for t in tells), "|")
        for title, content in vast().items():
            own = readers[: 1 if isinstance(content, str) else None]
            costs = [measured(reader, path, content)[1] for reader in own]
            print(f"| {title} ({path.stat().st_size / 1000:.0f} kB) |", " | ".join(costs), "|")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        resource.setrlimit(resource.RLIMIT_AS, (_BYTES, _BYTES))
        found = read(*sys.argv[1:])
        # Not ru_maxrss, which starts from that of the parent.
        peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
        print(json.dumps([found, int(peak)], default=str))
    else:
        main()
