"""All that differs between POSIX systems and Windows. Needs the standard library and psutil only.

Where it can, it asks whether a call exists and not which system this is, so that the tests can
take the other path on Linux.
"""

import errno
import io
import os
import re
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path, PurePath, PureWindowsPath
from typing import Any
from urllib.parse import quote

IS_WINDOWS = sys.platform == "win32"

# Every process that a worker starts inherits this variable, and can be found by it.
_MARK = "RELDSL_WORKER"
# By number, since Windows lacks the names: hang-up, interrupt, kill, terminate, file too large.
_OUTSIDE_SIGNALS = (1, 2, 9, 15, 25)
# Windows: Ctrl-C or a closed console, the end of the user's session, and no memory.
_OUTSIDE_STATUSES = (0xC000013A, 0x40010004, 0xC0000017)
_NETWORK_SYSTEMS = re.compile(
    r"(fuse\.)?(nfs\d?|cifs|smb(3|fs)|afpfs|webdav|davfs|sshfs|rclone|lustre|gpfs|beegfs|panfs"
    r"|ceph|glusterfs|afs|9p|drvfs|vboxsf|vmhgfs(-fuse)?)"
)

_kept_to_the_end: list[object] = []


def start_apart(command: list[str], **options: Any) -> tuple["subprocess.Popen[bytes]", str]:
    """A process that Ctrl-C in the terminal does not reach, and the mark for `kill_tree`."""
    mark = uuid.uuid4().hex
    if hasattr(os, "setsid"):
        options["start_new_session"] = True
    elif sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    return subprocess.Popen(command, env={**os.environ, _MARK: mark}, **options), mark


def kill_tree(pid: int, mark: str) -> None:
    """A process from `start_apart` with all it started, even what has lost its parent."""
    import psutil

    tree: list[psutil.Process] = []
    with suppress(psutil.Error):
        root = psutil.Process(pid)
        tree = [root, *root.children(recursive=True)]
    if not hasattr(os, "killpg"):
        for process in psutil.process_iter():
            with suppress(psutil.Error, OSError):
                tree += [process] if process.environ().get(_MARK) == mark else []
    # Parents first, lest they take a child's death for a failed run; but this process last.
    for process in tree:
        with suppress(psutil.Error):
            if process.pid != os.getpid():
                process.kill()
    if sys.platform != "win32" and hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)


def kill_own_tree() -> None:
    kill_tree(os.getpid(), os.environ[_MARK])
    os._exit(1)


def describe_status(status: int) -> str:
    if status < 0:
        return f"was killed by signal {-status} ({signal.strsignal(-status)})"
    return f"ended with status {status if status < 2**30 else hex(status)}"


def is_killed_from_outside(status: int) -> bool:
    """Whether an exit status shows a kill, not a crash. A shell reports its child's signal as 128 more."""
    return (
        status in _OUTSIDE_STATUSES or (-status if status < 0 else status - 128) in _OUTSIDE_SIGNALS
    )


def witness_own_exit(token: Path) -> None:
    """Makes a file that Windows deletes if this thread ends the process, but not if it is killed.

    The status cannot tell: Fortran's STOP 1 and the Task Manager both give 1. But a thread that exits
    has its fiber-local values cleaned up, and the function that does so here is DeleteFileW.
    """
    if sys.platform == "win32":
        import ctypes

        token.touch()
        kernel, name = ctypes.WinDLL("kernel32"), ctypes.create_unicode_buffer(str(token))
        _kept_to_the_end.append(name)
        kernel.FlsSetValue(kernel.FlsAlloc(kernel.DeleteFileW), name)


def was_killed(status: int, token: Path) -> bool:
    """Whether it was killed from outside; of a process that has called `witness_own_exit`."""
    # An exception's status has its top bit set. PowerShell kills with -1.
    is_crash = 0x80000000 <= status < 0xFFFFFFFF
    return is_killed_from_outside(status) or (token.exists() and not is_crash)


def is_unc(path: str | Path) -> bool:
    """Whether Windows names it by its server. cmd.exe refuses to work in such a folder."""
    return Path(path).drive.startswith("\\\\")


def real_path(path: str | Path) -> str:
    """The path with its links resolved; but a network drive keeps its letter, which cmd.exe needs."""
    real = os.path.realpath(path)
    return os.path.abspath(path) if is_unc(real) else real


def is_absolute(name: str) -> bool:
    """Whether a path is absolute on either kind of system."""
    return name.startswith("/") or PureWindowsPath(name).is_absolute()


def relative_name(path: str | Path, folder: str | Path) -> str:
    """The path from the folder, with forward slashes; the whole path if it is on another drive."""
    try:
        return Path(os.path.relpath(path, folder)).as_posix()
    except ValueError:
        return Path(path).as_posix()


def sqlite_uri(path: PurePath) -> str:
    """The URI of an absolute path. SQLite refuses the usual form of a UNC path, which names a host."""
    text = path.as_posix()
    return "file://" + "/" * (text[0] != "/") + quote(os.fsencode(text), "/:")


def is_on_network(path: Path) -> bool:
    import psutil

    place = Path(os.path.realpath(path))
    # Windows resolves a mapped drive to its UNC path.
    if IS_WINDOWS:
        return is_unc(place)
    mounts = [m for m in psutil.disk_partitions(all=True) if place.is_relative_to(m.mountpoint)]
    # Of two at one place, the later covers the earlier.
    mount = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return mount is not None and bool(_NETWORK_SYSTEMS.fullmatch(mount.fstype))


def is_read_only(path: Path) -> bool:
    """Whether a file is read-only: by its mode too, because root may write anywhere, yet the user meant it."""
    # Windows marks folders such as Documents so, to say that they have a view of their own.
    is_marked = not path.stat().st_mode & 0o222 and not (IS_WINDOWS and path.is_dir())
    return is_marked or not os.access(path, os.W_OK)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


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
