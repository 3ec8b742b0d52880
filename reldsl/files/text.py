"""Bytes to text, for files as editors and spreadsheets save them."""

import codecs
import unicodedata
from pathlib import Path

from reldsl.errors import Fault

MAX_TEMPLATE_BYTES = 500_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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


def normalise(text: str) -> str:
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def decode(data: bytes) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise Fault("this is an office document, not a text file", "save it as plain text or CSV")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding, "replace" if encoding in ("cp1252", "utf-8") else "strict")
    except UnicodeDecodeError as error:
        raise Fault(f"byte {error.start} is not valid {encoding}", "save it as UTF-8") from None
    if "\0" in text:
        raise Fault("this is not a text file", "save it as plain text in UTF-8")
    return normalise(text)


def read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise Fault(f"cannot read '{path}': {error.strerror}") from None
    if len(data) > most:
        raise Fault(f"'{path}' is larger than the limit of {most / 1e6:g} MB")
    return data


def read_template(path: Path) -> tuple[str, str]:
    """Its text with line ends kept, and the encoding in which solvers expect it back."""
    data = read_bytes(path, MAX_TEMPLATE_BYTES)
    encoding = encoding_of(data)
    try:
        return data.decode("utf-8" if encoding == "cp1252" else encoding), "utf-8"
    except UnicodeDecodeError:
        # Whatever its code page, every byte comes back as it was.
        return data.decode("latin-1"), "latin-1"
