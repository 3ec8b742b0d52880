"""Sees what a Python function really loads and reads, through Python's audit events (PEP 578).

The hard part is to tell its inputs from files that it makes and then reads back.
"""

import fnmatch
import os
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from types import FrameType
from typing import Any

from reldsl.simulators.fingerprinting.sources import (
    ABSENT,
    Prefix,
    Sighting,
    Stamp,
    Use,
    digest_now,
    home_of_bytecode,
    is_users,
    place,
    split,
    stamp_of,
)
from reldsl.support.command_lines import first_word, possible_words, spellings

# A file's time comes from a clock that ticks as seldom as every 16 ms.
_TICK_NS = 20_000_000
SCRIPTS = (".py", ".sh", ".bat", ".cmd", ".ps1", ".pl", ".rb", ".js", ".tcl", ".m", ".r", ".jl")
# Modules that list a folder for their caller, and those that read source for a traceback.
_LISTERS = ("os", "glob", "pathlib", "shutil")
_QUOTERS = ("linecache", "tokenize")
_OVERWRITING = os.O_WRONLY | os.O_TRUNC | os.O_APPEND | os.O_EXCL

_active: list["Watch"] = []
_busy = threading.local()


class Watch:
    """One for all the runs of a process, since a module or a cache is read only by the first."""

    def __init__(self, folder: str, tell: Callable[[Sighting], None]) -> None:
        self._folder, self._tell = folder, tell
        self._made_at = self._run_began = time.time_ns()
        self._strangers = {thread.ident for thread in threading.enumerate()}
        self._owner = 0
        self._installed_home = () if is_users(folder) else (folder + os.sep,)
        self._inputs: dict[str, Stamp | None] = {}
        # Inputs that some whole run has read without writing them.
        self._settled: set[str] = set()
        self._absent: set[str] = set()
        self._own: set[str] = set()
        self._fresh = Counter[str]()
        self._fresh_stamps: dict[str, Stamp] = {}
        self._pattern = "*"
        self._served: set[str] = set()
        self._opened: set[str] = set()
        # Of the run in progress, or the last one.
        self.written: set[str] = set()
        self.programs: set[str] = set()

    @contextmanager
    def watching(self, is_run: bool = True) -> Iterator[None]:
        _install()
        if (young := self._made_at + _TICK_NS - time.time_ns()) > 0:
            # From then on, a file that is newer than this watch is known to be.
            time.sleep(min(young, _TICK_NS) / 1e9)
        self._run_began, self._owner = time.time_ns(), threading.get_ident()
        self.written, self.programs = set(), set()
        _active.append(self)
        try:
            yield
        finally:
            _active.remove(self)
        # A program gets no copy, and may have read the file itself.
        for path in self._opened.union(self._served if self.programs else ()) - self._own:
            if (stamp := stamp_of(path)) not in (None, self._inputs[path]):
                self._inputs[path] = stamp
                self._tell(Sighting(path, Use.READ, digest_now(path)))
        self._opened.clear()
        if is_run and len(self._settled) != len(self._inputs):
            self._settled.update(self._inputs)

    @property
    def is_watching(self) -> bool:
        return self in _active and not getattr(_busy, "is_set", False)

    def note_served(self, path: str, is_data: bool) -> None:
        """The run gets a copy of this input."""
        self._served.update([path] * is_data)
        if path not in self._inputs:
            self._inputs[path] = None
            self._tell(Sighting(path, Use.SERVED))

    def is_input(self, path: str) -> bool:
        return place(path) in self._inputs

    def is_own(self, path: str) -> bool:
        """Made by the runs, or in a folder that they made."""
        while path not in self._own:
            path, tail = os.path.split(path)
            if not tail:
                return False
        return True

    def _is_users(self, path: str) -> bool:
        """Whether a file is the user's, also of a model that itself lies among installed files."""
        is_beside = path.startswith(self._installed_home) and "__pycache__" not in path
        return is_beside or is_users(path)

    def _hears(self, thread: int) -> bool:
        """A thread that was there before, or that runs another solve, is not the function's."""
        others = (watch._owner for watch in _active)
        return thread == self._owner or (thread not in self._strangers and thread not in others)

    def _on_open(self, caller: FrameType, path: Any, mode: str | None, flags: int) -> None:
        if isinstance(path, int) or caller.f_globals.get("__name__") in _QUOTERS:
            return
        name = os.fsdecode(path)
        if source := home_of_bytecode(name):
            if name.endswith(".pyc") and self._is_users(source) and _is_importing(caller):
                raise _UseTheSource
            return
        if not flags & _OVERWRITING and not (mode or "r").startswith(("w", "a", "x")):
            # Without a mode the path may be relative to some open folder, and not missing at all.
            self._read(name, may_be_absent=mode is not None)
        if flags & (_OVERWRITING | os.O_RDWR) or (mode or "r").startswith(("w", "a", "x")):
            self._wrote(name)

    def _read(self, name: str, may_be_absent: bool = True) -> None:
        path = place(name)
        if not self._is_users(path) or self.is_own(path):
            return
        stamp = stamp_of(path)
        if stamp is None:
            if may_be_absent:
                self._absent.add(path)
                self._tell(Sighting(path, Use.READ, ABSENT))
            return
        if not stamp.is_file or (path not in self._inputs and self._is_product(path, stamp)):
            return
        self._opened.add(path)
        if stamp != self._inputs.get(path):
            self._inputs[path] = stamp
            self._tell(Sighting(path, Use.READ, digest_now(path)))
            if not os.path.isabs(name):
                self._see(Prefix.CWD + self._folder)

    def _is_product(self, path: str, stamp: Stamp) -> bool:
        """Written during this run by a program or by compiled code. Once could be the user's edit."""
        times = [t for t in (stamp.modified, stamp.changed) if t < time.time_ns() + _TICK_NS]
        if max(times, default=0) <= max(self._made_at, self._run_began - _TICK_NS):
            return False
        self._fresh[path] += self._fresh_stamps.get(path) != stamp
        self._fresh_stamps[path] = stamp
        if self._fresh[path] > 1 or path in self._absent:
            self._wrote(path)
        return True

    def _see(self, source: str) -> None:
        self._tell(Sighting(source, Use.READ, digest_now(source)))

    def _wrote(self, name: str) -> None:
        path = place(name)
        if not self._is_users(path) or home_of_bytecode(path):
            return
        self.written.add(path)
        # An input of earlier runs stays one, so that reading it again shows the change.
        if path in self._settled or self.is_own(path):
            return
        self._own.add(path)
        self._tell(Sighting(path, Use.WRITTEN))
        for source in [s for s in self._inputs if s.startswith(Prefix.LISTING)]:
            if _is_listed(path, source):
                self._own.add(source)
                self._tell(Sighting(source, Use.WRITTEN))

    def _on_change(self, _: FrameType, path: Any, *rest: Any) -> None:
        if isinstance(path, str | bytes | os.PathLike):
            self._wrote(os.fsdecode(path))

    def _on_rename(self, caller: FrameType, _: Any, target: Any, *rest: Any) -> None:
        self._on_change(caller, target)

    def _on_mkdir(self, caller: FrameType, path: Any, *rest: Any) -> None:
        if not os.path.exists(path):
            self._on_change(caller, path)

    def _on_glob(self, _: FrameType, *arguments: Any) -> None:
        patterns = [os.fsdecode(a) for a in arguments if isinstance(a, str | bytes)]
        parts = patterns[0].replace("\\", "/").split("/") if patterns else ["*"]
        wild = [part for part in parts if {*"*?["} & {*part}]
        self._pattern = wild[0] if len(wild) == 1 and wild != ["**"] else "*"

    def _on_list(self, caller: FrameType | None, folder: Any) -> None:
        pattern = "*"
        while caller and (module := caller.f_globals.get("__name__", "").split(".")[0]) in _LISTERS:
            is_glob = module == "glob" or "select" in caller.f_code.co_name
            pattern, caller = self._pattern if is_glob else pattern, caller.f_back
        # Python and its packages look through every folder on the import path.
        if caller is None or isinstance(folder, int) or not _is_users_code(caller):
            return
        path = place(os.fsdecode(folder or "."))
        source = Prefix.LISTING + os.path.join(path, pattern)
        if not self._is_users(path) or self.is_own(path) or source in self._own:
            return
        stamp, is_known = stamp_of(path), source in self._inputs
        if stamp is None or stamp == self._inputs.get(source):
            return
        is_fresh = self._made_at < stamp.modified and (is_known or self.programs)
        if any(_is_listed(listed, source) for listed in self._own) or (is_fresh and self.programs):
            self._own.add(source)
            self._tell(Sighting(source, Use.WRITTEN))
        else:
            self._inputs[source] = stamp
            self._see(source)

    def _on_program(self, _: FrameType, program: Any, arguments: Any, cwd: Any, *rest: Any) -> None:
        # Windows, and any shell, get one line in place of words.
        is_line = not isinstance(arguments, list | tuple)
        lines = [*map(os.fsdecode, [arguments] if is_line else arguments)]
        first = first_word(lines[0]) if is_line else lines[0]
        self.programs.add(os.fsdecode(program or first))
        for word in {
            name for line in lines for bare in possible_words(line) for name in spellings(bare)
        }:
            path = place(os.path.join(os.fsdecode(cwd or ""), word))
            if word.lower().endswith(SCRIPTS) or (word == first and os.path.dirname(word)):
                self._read(path, may_be_absent=False)
            else:
                self._named(path)

    def _on_copy(self, _: FrameType, source: str, target: str, *rest: Any) -> None:
        """From Python 3.12, Windows copies a file without Python's opening it."""
        self._read(source)
        self._wrote(target)

    def _on_shell(self, caller: FrameType, command: Any) -> None:
        self._on_program(caller, None, command, None)

    def _on_database(self, _: FrameType, path: Any) -> None:
        self._named(place(os.fsdecode(path)))

    def _named(self, path: str) -> None:
        if path not in self._fresh_stamps and self._is_users(path) and not self.is_own(path):
            stamp = stamp_of(path)
            if stamp and stamp.is_file and not self._is_product(path, stamp):
                self._fresh_stamps[path] = stamp
                self._tell(Sighting(path, Use.NAMED, digest_now(path)))

    def _on_import(self, _: FrameType, name: str, file: str | None, *rest: Any) -> None:
        """Only a compiled module comes with its file; others are opened."""
        if file:
            self._read(file)

    def _on_library(self, _: FrameType, name: Any) -> None:
        if name:
            self._read(os.fsdecode(name), may_be_absent=False)


class _UseTheSource(OSError):
    """Python trusts a .pyc file whose source has the same size and second, though it was edited."""


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": Watch._on_open,
    "import": Watch._on_import,
    "ctypes.dlopen": Watch._on_library,
    "sqlite3.connect": Watch._on_database,
    "subprocess.Popen": Watch._on_program,
    "os.system": Watch._on_shell,
    "_winapi.CopyFile2": Watch._on_copy,
    "os.rename": Watch._on_rename,
    "os.remove": Watch._on_change,
    "os.mkdir": Watch._on_mkdir,
    "os.listdir": Watch._on_list,
    "os.scandir": Watch._on_list,
    "glob.glob": Watch._on_glob,
    "pathlib.Path.glob": Watch._on_glob,
    "pathlib.Path.rglob": lambda watch, caller, *_: watch._on_glob(caller),
}


def _is_importing(caller: FrameType) -> bool:
    return caller.f_code.co_filename.startswith("<frozen importlib")


def _is_users_code(frame: FrameType) -> bool:
    file = frame.f_code.co_filename
    return not file.startswith("<frozen") and is_users(file)


def _is_listed(path: str, listing: str) -> bool:
    (folder, pattern), (parent, name) = os.path.split(split(listing)[1]), os.path.split(path)
    return parent == folder and fnmatch.fnmatch(name, pattern)


@contextmanager
def unwatched() -> Iterator[None]:
    """Lifts the watch for our own use of files in the middle of a run."""
    _busy.is_set = True
    try:
        yield
    finally:
        _busy.is_set = False


def _hook(event: str, arguments: tuple[Any, ...]) -> None:
    if not _active or event not in _HANDLERS or getattr(_busy, "is_set", False):
        return
    # A path that makes no sense fails in the call itself, with the usual error.
    with unwatched(), suppress(TypeError, ValueError, IndexError, FileNotFoundError):
        for watch in _active:
            if watch._hears(threading.get_ident()):
                _HANDLERS[event](watch, sys._getframe(1), *arguments)


@cache
def _install() -> None:
    """Installs the watch once, since Python cannot remove an audit hook."""
    sys.addaudithook(_hook)
