"""The command's standard streams, made the same on every system."""

import errno
import io
import os
import sys
from typing import Any

from reldsl.runtime.portable import IS_WINDOWS


class _Outlet(io.FileIO):
    """A reader that has left, as `head` does, must not cost a run, the report or the exit status."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            # Windows gives the second for a closed pipe.
            if error.errno not in (errno.EPIPE, errno.EINVAL):
                raise
            return len(data)


def prepare_streams() -> None:
    for name in ("stdout", "stderr"):
        if not isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            continue
        stream.reconfigure(errors="backslashreplace")
        if stream is getattr(sys, f"__{name}__") and not stream.isatty():
            # Windows' own for a pipe or a file has no β.
            is_narrow = IS_WINDOWS and "PYTHONIOENCODING" not in os.environ
            outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
            encoding = "utf-8" if is_narrow else stream.encoding
            setattr(
                sys, name, io.TextIOWrapper(outlet, encoding, stream.errors, line_buffering=True)
            )
