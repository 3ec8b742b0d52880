"""Writes reports and tables, without harm to what was there."""

import csv
import io
import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from reldsl.errors import bad_call, printable


def check_writable(path: Path | None, model: Path, tables: Sequence[Path] = ()) -> None:
    """Refuses an unwritable path before the solve, so that hours of runs do not end in a mistyped folder."""
    if path is None:
        return
    if path.suffix in (".rel", ".sqlite") or (
        path.exists() and model.exists() and path.samefile(model)
    ):
        raise bad_call(
            f"'{path}' is a model or a store, and is not overwritten", "choose another name"
        )
    if path.exists() and any(own.exists() and path.samefile(own) for own in tables):
        raise bad_call(f"'{path}' holds the cases, and is not overwritten", "choose another name")
    if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise bad_call(
            f"cannot write '{path}'", "name a file in a folder that exists and is writable"
        )


def write_text(path: Path, text: str, encoding: str = "utf-8") -> None:
    """The old file stays whole until the new one is."""
    target = path.resolve()
    is_special = path.exists() and not path.is_file()
    draft = path if is_special else target.with_name(f".{target.name}.{os.getpid()}.tmp")
    try:
        draft.write_bytes(text.encode(encoding, "replace"))
        if not is_special:
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
    except OSError as error:
        if not is_special:
            draft.unlink(missing_ok=True)
        raise bad_call(f"cannot write '{path}': {error.strerror}") from None


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [_inert(cell) for cell in row] for row in rows
    )
    return buffer.getvalue()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    cell = printable(cell) if isinstance(cell, str) else cell
    return f"'{cell}" if is_risky else cell
