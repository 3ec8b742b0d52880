"""The cells of one sheet of an Excel workbook, as rows of text like those of a CSV file.

The XML is read directly (ECMA-376, part 1, section 18): docs/benchmarks.md shows what the libraries
lose. Names are taken without their namespace, so a Strict workbook is read as any other.
"""

import io
import posixpath
import re
import zipfile
import zlib
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple
from xml.parsers import expat

from reldsl.errors import Fault, Remark
from reldsl.files.numbers import Exact, Row
from reldsl.support.messages import suggest

# Reading takes about a second for every 3 MB of this.
MAX_UNPACKED_BYTES = 100_000_000
# Any workbook may unpack to the first, and beyond it to so many times its size. Real ones pack 5 to 50 to 1.
_FREE_BYTES, _MOST_PACKING = 1_000_000, 60
# The same for the cells of the rectangle that its values span, and for those that its merges cover.
_FREE_CELLS, _MOST_SPARSITY = 2_000_000, 20
# Excel's own limits.
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384
# Neither a heading nor a number is longer, and one text may stand in every cell.
_LONGEST_TEXT = 500
_DEEPEST_NESTING = 100
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS = "save it as .xlsx without a password, or as CSV"
_SAVE_AGAIN = "open the workbook in a spreadsheet, and save it again"
_REFERENCE = re.compile(r"(?<![\w!.])\$?([A-Za-z]{1,3})\$?(\d{1,10})(?![\w(])")
_AGGREGATE = re.compile(
    r"(?i)\b(SUM|SUBTOTAL|AGGREGATE|AVERAGE|GEOMEAN|TRIMMEAN|MEDIAN|MIN|MAX|COUNT|STDEV|VAR"
    r"|PERCENTILE|QUARTILE)[\w.]*\("
)
# Built-in number formats, section 18.8.30.
_PER_CENT_FORMATS = {9, 10}
_DATE_FORMATS = {*range(14, 23), *range(27, 37), *range(45, 48), *range(50, 59)}
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]')

_Attributes = Mapping[str, str]
# A row and a column, from 1.
_Place = tuple[int, int]


class Refused(str):
    """A cell that must not be taken for a measurement."""

    reason: Remark


class Doubted(Exact):
    """A number that may not be what the sheet shows."""

    reason: Remark


class _Format(NamedTuple):
    is_date: bool = False
    is_per_cent: bool = False
    # Whether it shows thousands or millions.
    is_scaled: bool = False
    unit: str = ""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLE))


class TooLong(Exception):
    """A table has far more rows than its reader takes."""


def sheet_rows(data: bytes, sheet: str | None, most_rows: int | None = None) -> list[Row]:
    """Rows and columns with nothing in any cell are left out, so the others have one length."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _Workbook(archive, len(data)).sheet(sheet, most_rows).rows()
    except (
        *(zipfile.BadZipFile, zlib.error, expat.ExpatError, EOFError, OSError),
        *(LookupError, ValueError, RuntimeError),
    ):
        raise Fault("this office document is not a workbook that can be read", _SAVE_AS) from None


class _Workbook:
    def __init__(self, archive: zipfile.ZipFile, size: int) -> None:
        self._archive = archive
        self._members = {m.filename.replace("\\", "/").casefold(): m for m in archive.infolist()}
        self._limit = min(MAX_UNPACKED_BYTES, max(_FREE_BYTES, _MOST_PACKING * size))
        self._unpacked = 0
        main = dict(self._related("").values()).get("officeDocument", "xl/workbook.xml")
        related, elements = self._related(main), self._elements(main, "sheet", "calcPr")
        self._sheets: dict[str, str] = {}
        for sheet in elements["sheet"]:
            kind, path = related[{_local(key): value for key, value in sheet.items()}["id"]]
            if kind == "worksheet":
                self._sheets[sheet["name"]] = path
        self.is_stale = any(e.get("fullCalcOnLoad") in ("1", "true") for e in elements["calcPr"])
        parts = dict(related.values())
        self.texts = self._shared_texts(parts.get("sharedStrings", "xl/sharedStrings.xml"))
        self.formats = self._formats(parts.get("styles", "xl/styles.xml"))

    def parse(
        self,
        path: str,
        opened: Callable[[str, str, _Attributes], object],
        closed: Callable[[str, str, str], object] = lambda *_: None,
    ) -> None:
        """Each gets an element's name and its parent's, and then its attributes or its text."""
        member = self._members[path.casefold()]
        self._unpacked += member.file_size
        if self._unpacked > self._limit:
            message = f"it unpacks to more than the limit of {self._limit / 1e6:.3g} MB"
            raise Fault(message, "save the sheet as CSV")
        names: list[str] = [""]
        text: list[str] = []

        def start(name: str, attributes: _Attributes) -> None:
            names.append(_local(name) if ":" in name else name)
            if len(names) > _DEEPEST_NESTING:
                raise ValueError
            text.clear()
            opened(names[-1], names[-2], attributes)

        def end(_: str) -> None:
            closed(names.pop(), names[-1], "".join(text))
            text.clear()

        def refuse(*_: object) -> None:
            """A document type can define entities that expand without end."""
            raise ValueError

        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = text.append, refuse
        parser.Parse(self._archive.read(member), True)

    def _elements(self, path: str, *names: str) -> dict[str, list[_Attributes]]:
        """The attributes of a part's elements, by their name, or by 'parent/name'."""
        found: dict[str, list[_Attributes]] = {name: [] for name in names}

        def opened(name: str, parent: str, attributes: _Attributes) -> None:
            for key in found.keys() & {name, f"{parent}/{name}"}:
                found[key].append(attributes)

        if path.casefold() in self._members:
            self.parse(path, opened)
        return found

    def _related(self, path: str) -> dict[str, tuple[str, str]]:
        """The kind and path of each part that this one refers to, by its id."""
        folder, name = posixpath.split(path)
        found = self._elements(posixpath.join(folder, "_rels", f"{name}.rels"), "Relationship")
        return {
            relation["Id"]: (
                relation["Type"].rpartition("/")[2],
                posixpath.normpath(posixpath.join(folder, relation["Target"])).lstrip("/"),
            )
            for relation in found["Relationship"]
        }

    def _shared_texts(self, path: str) -> list[str]:
        texts: list[str] = []
        runs: list[str] = []

        def closed(name: str, parent: str, text: str) -> None:
            # rPh holds a reading aid, which the cell does not show.
            if name == "t" and parent != "rPh":
                runs.append(text)
            elif name == "si":
                texts.append(_shown("".join(runs)))
                runs.clear()

        if path.casefold() in self._members:
            self.parse(path, lambda *_: None, closed)
        return texts

    def _formats(self, path: str) -> dict[str, _Format]:
        """The number formats, by the number of a cell's style."""
        found = self._elements(path, "numFmts/numFmt", "cellXfs/xf")
        styles = {
            int(f["numFmtId"]): _format(f.get("formatCode", "")) for f in found["numFmts/numFmt"]
        }
        ids = (int(style.get("numFmtId", 0)) for style in found["cellXfs/xf"])
        return {
            str(style): styles.get(id) or _Format(id in _DATE_FORMATS, id in _PER_CENT_FORMATS)
            for style, id in enumerate(ids)
        }

    def sheet(self, wanted: str | None, most_rows: int | None) -> "_Sheet":
        titles = list(self._sheets)
        if wanted is None:
            sheets = {title: _Sheet(self, self._sheets[title], most_rows) for title in titles}
            filled = [title for title in titles if sheets[title].cells] or titles[:1]
            if len(filled) > 1:
                help = f'add sheet = "..."; it has: {", ".join(filled)[:200]}'
                raise Fault("it has several sheets with values", help)
            return sheets[filled[0]]
        folded = [t for t in titles if t.strip().casefold() == wanted.strip().casefold()]
        if not folded:
            help = suggest(wanted, titles, f"it has: {', '.join(titles)[:200]}")
            raise Fault(f"no sheet '{wanted}'", help)
        return _Sheet(self, self._sheets[wanted if wanted in titles else folded[0]], most_rows)


def _local(name: str) -> str:
    return name.rpartition(":")[2]


def _shown(text: str) -> str:
    text = re.sub("_x000[9ADad]_", " ", text.strip()[:_LONGEST_TEXT])
    return text.strip().strip("\u200b")


def _format(code: str) -> _Format:
    """A number format, by its first section, which is for positive numbers."""
    first = code[:_LONGEST_TEXT].partition(";")[0]
    signs = _LITERAL.sub("", first)
    shown = _LITERAL.sub(lambda found: found[1] or found[2] or "", first)
    # In "0.0 mm" the letters are a unit, and not minutes.
    if not re.match(r"(?i)[^a-z]*([0#?@]|general)", signs):
        return _Format(is_date=bool(re.search("(?i)[dmyhs]", signs)))
    unit = re.sub(r"(?i)^.*?(general|[0#?][0#?.,]*(e[-+]0+)?)", "", shown).strip()
    return _Format(False, "%" in signs, bool(re.search(r"[0#?],+(?![0#?,])", signs)), unit)


@lru_cache(maxsize=1024)
def _column_number(letters: str) -> int:
    return sum(
        26**n * (ord(letter) - ord("A") + 1) for n, letter in enumerate(letters.upper()[::-1])
    )


def _place(reference: str) -> _Place:
    letters = reference.rstrip("0123456789")
    if not 0 < len(letters) <= 5:
        raise ValueError
    return int(reference[len(letters) :]), _column_number(letters.replace("$", ""))


class _Sheet:
    def __init__(self, book: _Workbook, path: str, most_rows: int | None) -> None:
        self._book, self._most_rows, self._filled = book, most_rows, set[int]()
        self.cells: dict[_Place, str] = {}
        self._formulas: dict[_Place, str] = {}
        # Of a formula that was copied along, the place where it is written out.
        self._originals: dict[str, _Place] = {}
        self._copies: dict[_Place, str] = {}
        self._merges: list[str] = []
        self._lines: set[int] = set()
        self._repeated: list[int] = []
        self._line = self._column = 0
        self._cell: _Attributes = {}
        self._value: str | None = None
        self._shared = ""
        book.parse(path, self._opened, self._closed)

    def _opened(self, name: str, parent: str, attributes: _Attributes) -> None:
        if name == "c" and parent == "row":
            self._cell, self._value, self._column = attributes, None, self._column + 1
            if "r" in attributes:
                self._line, self._column = _place(attributes["r"])
        elif name == "row" and parent == "sheetData":
            self._line, self._column = int(attributes.get("r", self._line + 1)), 0
            self._repeated += [self._line] * (self._line in self._lines)
            self._lines.add(self._line)
        elif name == "f":
            self._shared = attributes.get("si", "")
        elif name == "mergeCell":
            self._merges.append(attributes["ref"])

    def _closed(self, name: str, parent: str, text: str) -> None:
        if name == "v" or (name == "t" and parent != "rPh"):
            self._value = (self._value or "") + text[:_LONGEST_TEXT]
        elif name == "f" and parent == "c":
            place = self._line, self._column
            self._formulas[place] = text[:_LONGEST_TEXT]
            if self._shared and text:
                self._originals[self._shared] = place
            elif self._shared:
                self._copies[place] = self._shared
        elif name == "c" and parent == "row" and (cell := self._text()):
            place = self._line, self._column
            if not (0 < self._line <= _LAST_ROW and 0 < self._column <= _LAST_COLUMN):
                message = (
                    f"row {self._line:,}, column {self._column:,} lies beyond the limit of a sheet"
                )
                raise Fault(message, _SAVE_AGAIN)
            self._repeated += [self._line] * (place in self.cells)
            self.cells[place] = cell
            self._filled.add(self._line)
            if self._most_rows and len(self._filled) > self._most_rows:
                raise TooLong

    def _text(self) -> str:
        kind, value = self._cell.get("t", "n"), (self._value or "").strip()
        if not value:
            formula = self._formulas.get((self._line, self._column)) if kind == "n" else None
            return "" if formula is None else _uncomputed(formula)
        if kind == "s":
            return self._book.texts[int(value)]
        if kind != "n":
            return {"0": "FALSE", "1": "TRUE"}.get(value, value) if kind == "b" else _shown(value)
        shown, cell = self._book.formats.get(self._cell.get("s", "0"), _Format()), Exact(value)
        float(value)
        if shown.is_date:
            return "a date or time"
        if shown.is_scaled:
            message = f"its format shows {value} in thousands, but it is read in full"
            return _doubted(
                cell, message, "check that the heading's unit is that of the full number"
            )
        if shown.is_per_cent:
            cell.is_fraction = True
        elif shown.unit:
            cell.unit = shown.unit
        return cell

    def rows(self) -> list[Row]:
        if self._repeated:
            message = f"row {self._repeated[0]} is in it twice, and a spreadsheet shows only one"
            raise Fault(message, _SAVE_AGAIN)
        lines = sorted({line for line, _ in self.cells})
        columns = sorted({column for _, column in self.cells})
        most = max(_FREE_CELLS, _MOST_SPARSITY * len(self.cells))
        if len(lines) * len(columns) > most:
            message = f"its values are strewn over more than the limit of {most:,} cells"
            raise Fault(message, "copy the table to a sheet of its own")
        self._mark_formulas()
        self._mark_merged(lines, columns, most)
        rows = {line: [""] * len(columns) for line in lines}
        places = {column: place for place, column in enumerate(columns)}
        for (line, column), cell in self.cells.items():
            rows[line][places[column]] = cell
        return [(line, row) for line, row in rows.items() if any(row)]

    def _mark_formulas(self) -> None:
        names: dict[int, set[str]] = defaultdict(set)
        for (_, column), text in self.cells.items() if self._formulas else ():
            if not isinstance(text, Exact):
                names[column].add(text.casefold())
        cells = ((place, self.cells.get(place)) for place in self._formulas)
        numbers = {place: cell for place, cell in cells if isinstance(cell, Exact)}
        # A program that cannot compute formulas saves them all as 0, and asks for them to be computed.
        has_computed = any(map(float, numbers.values()))
        for place, cell in numbers.items():
            written = self._originals.get(self._copies.get(place, ""), place)
            formula = self._formulas[written]
            if _sums_up(formula, written, names[written[1]]):
                self.cells[place] = _refused(
                    cell,
                    f"the formula ={formula[:40]} sums up the others, and is no measurement or run",
                    "remove that cell, or move it to another column",
                )
            elif self._book.is_stale and not has_computed:
                self.cells[place] = _uncomputed(formula, " as 0,")
            elif self._book.is_stale and not float(cell):
                message = (
                    f"the formula ={formula[:40]} was saved as 0, perhaps without being computed"
                )
                self.cells[place] = _doubted(cell, message, _SAVE_AGAIN)

    def _mark_merged(self, lines: list[int], columns: list[int], most: int) -> None:
        help = "unmerge the cells, and clear it if it is no measurement"
        for count, (merge, shown, place) in enumerate(self._covered(lines, columns)):
            if count > most:
                raise Fault(f"its merged cells cover more than the limit of {most:,}", _SAVE_AS)
            if place == shown or not (cell := self.cells.get(place, "")):
                continue
            message = f"the value {cell[:40]} is hidden under the merged cells {merge}"
            if not isinstance(cell, Exact):
                self.cells[place] = ""
            elif cell == self.cells.get(shown):
                self.cells[place] = _doubted(cell, f"{message}, and counts", help)
            else:
                self.cells[place] = _refused(cell, message, help)

    def _covered(
        self, lines: list[int], columns: list[int]
    ) -> Iterator[tuple[str, _Place, _Place]]:
        """Each place under a merge that could hold a value, with the merge and the place it shows."""
        for merge in self._merges:
            first, _, last = merge.partition(":")
            (top, left), (bottom, right) = _place(first), _place(last or first)
            across = range(bisect_left(columns, left), bisect_right(columns, right))
            for row in (
                range(bisect_left(lines, top), bisect_right(lines, bottom)) if across else ()
            ):
                for column in across:
                    yield merge, (top, left), (lines[row], columns[column])


def _sums_up(formula: str, place: _Place, names: set[str]) -> bool:
    """Whether it aggregates cells of its own column, by their places or by the column's name."""
    if not _AGGREGATE.search(formula):
        return False
    line, column = place
    lines = [
        int(n) for letters, n in _REFERENCE.findall(formula) if _column_number(letters) == column
    ]
    is_of_others = len({*lines}) > 1 and (max(lines) < line or min(lines) > line)
    is_of_own_row = "@" in formula or "#this row" in formula.casefold()
    named = {re.sub("'(.)", r"\1", name) for name in re.findall(r"\[((?:'.|[^\[\]'])+)\]", formula)}
    is_by_name = not is_of_own_row and any(name.strip().casefold() in names for name in named)
    return (is_of_others and "!" not in formula) or is_by_name


def _refused(text: str, message: str, help: str) -> Refused:
    cell = Refused(text)
    cell.reason = Remark(message, help)
    return cell


def _doubted(number: Exact, message: str, help: str) -> Doubted:
    cell = Doubted(number)
    cell.unit, cell.is_fraction, cell.reason = (
        number.unit,
        number.is_fraction,
        Remark(message, help),
    )
    return cell


def _uncomputed(formula: str, how: str = "") -> Refused:
    message = f"the formula ={formula[:40]} was saved{how} without its value"
    return _refused(f"={formula}", message, _SAVE_AGAIN)
