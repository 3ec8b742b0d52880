"""`reldsl fmt`."""

import sys
from pathlib import Path

from reldsl.cli.output import write_text
from reldsl.cli.request import Status
from reldsl.errors import ModelError
from reldsl.syntax.formatter import format_source
from reldsl.syntax.parser import read_source


def tidy(paths: list[Path], only_check: bool) -> Status:
    status = Status.DONE
    for path in paths:
        try:
            source = read_source(path)
            text = format_source(source)
            if text == source.text:
                continue
            if only_check:
                status = max(status, Status.FAILED)
            else:
                # Line ends are the checkout's business.
                is_crlf = b"\r\n" in path.read_bytes().replace(b"\0", b"")
                write_text(path, text.replace("\n", "\r\n") if is_crlf else text)
            print(f"{path}: {'would be tidied' if only_check else 'tidied'}")
        except ModelError as error:
            print(error, end="\n\n", file=sys.stderr)
            status = Status.BAD_CALL
    return status
