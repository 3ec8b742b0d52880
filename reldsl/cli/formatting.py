"""`reldsl fmt`."""

import sys
from pathlib import Path

from reldsl.cli.invocation import ExitStatus
from reldsl.errors import ModelError, bad_call
from reldsl.files.text import encoding_of
from reldsl.files.writing import write_text
from reldsl.language.syntax.formatter import format_source
from reldsl.language.syntax.parser import read_source


def format_files(paths: list[Path], only_check: bool) -> ExitStatus:
    status = ExitStatus.DONE
    for path in paths:
        try:
            source = read_source(path)
            text = format_source(source)
            if text == source.text:
                continue
            if only_check:
                status = max(status, ExitStatus.FAILED)
            else:
                _rewrite(path, text)
            print(f"{path}: {'would be tidied' if only_check else 'tidied'}")
        except ModelError as error:
            print(error, end="\n\n", file=sys.stderr)
            status = ExitStatus.BAD_CALL
    return status


def _rewrite(path: Path, text: str) -> None:
    """Writes the file in the encoding and with the line ends that it had."""
    if "\ufffd" in text:
        raise bad_call("some bytes are not text, and would be lost", "save it as UTF-8", str(path))
    data = path.read_bytes()
    encoding = encoding_of(data)
    is_crlf = "\r\n" in data.decode(encoding)
    write_text(path, text.replace("\n", "\r\n") if is_crlf else text, encoding)
