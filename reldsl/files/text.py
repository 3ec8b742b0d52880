"""Bytes to text, for files as editors and spreadsheets save them."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from pathlib import Path

from reldsl.errors import Fault

MAX_TEMPLATE_BYTES = 500_000_000
_CODE_PAGES = {
    "GBK": "gbk",
    "CP949": "cp949",
    "Shift JIS": "cp932",
    "Big5": "cp950",
    "Windows-1253": "cp1253",
    "Windows-1251": "cp1251",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK = 1 << 18
_as_read: ContextVar[dict[str, bytes] | None] = ContextVar("files as read", default=None)


def encoding_of(data: bytes) -> str:
    """The encoding that a byte-order mark names or the bytes imply."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) // 5:
        return "utf-16-be" if even > odd else "utf-16-le"
    # One stray byte, pasted from an older file, does not undo the rest being UTF-8.
    text = data.decode("utf-8", "replace")
    strays = text.count("\ufffd")
    return (
        "cp1252"
        if strays and 2 * strays > len(text) - len(text.encode("ascii", "ignore"))
        else "utf-8"
    )


def misreading(data: bytes) -> str:
    """Help for a file whose bytes name no encoding, and may not be in the one they were read in."""
    if encoding_of(data) not in ("utf-8", "cp1252") or _decoded(data, "utf-8") is not None:
        return ""
    readable = [name for name, codec in _CODE_PAGES.items() if _decoded(data, codec) is not None]
    # Names in formulas are mostly Greek, which tells the code pages apart.
    greek = [n for n in readable if re.search("[Α-ω]", _decoded(data, _CODE_PAGES[n]) or "")]
    guess = f", and may be in {' or '.join((greek or readable)[:4])}" if readable else ""
    return f"the file's encoding is not UTF-8{guess}; save it as UTF-8"


def _decoded(data: bytes, codec: str) -> str | None:
    try:
        return data.decode(codec)
    except UnicodeDecodeError:
        return None


def normalise(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def decode(data: bytes) -> str:
    return normalise(as_saved(data))


def as_saved(data: bytes) -> str:
    """The text as an editor shows it, with its own line ends and accents."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Fault("this is an office document, not a text file", "save it as plain text or CSV")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "replace" if encoding in ("cp1252", "utf-8") else "strict")
    except UnicodeDecodeError as error:
        raise Fault(f"byte {error.start} is not valid {encoding}", "save it as UTF-8") from None
    if "\0" in text:
        raise Fault("this is not a text file", "save it as plain text in UTF-8")
    return text


@contextmanager
def files_as_read(files: dict[str, bytes]) -> Iterator[None]:
    """Within it a file is read from this record, to which it is added the first time. So all variants of
    a model see the same file, even if it is edited meanwhile, or they are compiled on another machine."""
    token = _as_read.set(files)
    try:
        yield
    finally:
        _as_read.reset(token)


def read_bytes(path: Path, most: int) -> bytes:
    if (files := _as_read.get()) is None:
        return _from_disk(path, most)
    if str(path) not in files:
        files[str(path)] = _from_disk(path, most)
    return files[str(path)]


def _from_disk(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            # In blocks, since Windows takes a quarter of a second to make room for the limit.
            blocks = iter(partial(file.read, _BLOCK), b"")
            data = b"".join(islice(blocks, most // _BLOCK + 1))
    except OSError as error:
        raise Fault(f"cannot read '{path}': {error.strerror}") from None
    if len(data) > most:
        raise Fault(f"'{path}' is larger than the limit of {most / 1e6:g} MB")
    return data


def read_template(path: Path) -> tuple[str, str]:
    """A template's text with line ends kept, and the encoding in which solvers expect it back."""
    data = read_bytes(path, MAX_TEMPLATE_BYTES)
    encoding = encoding_of(data)
    try:
        return data.decode("utf-8" if encoding == "cp1252" else encoding), "utf-8"
    except UnicodeDecodeError:
        # Whatever its code page, every byte comes back as it was.
        return data.decode("latin-1"), "latin-1"
