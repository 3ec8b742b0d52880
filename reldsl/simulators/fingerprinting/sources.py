"""What a run can depend on besides its inputs, and a digest of each. Workers import this.

A source is named by a path, or by a prefix and a path or name: see `Prefix`.
"""

import fnmatch
import hashlib
import os
import re
import site
import stat
import sys
import sysconfig
from collections.abc import Callable, Iterator
from enum import StrEnum
from functools import cache
from typing import NamedTuple

from reldsl.support.portable import IS_WINDOWS, real_path, relative_name

ABSENT = "absent"
_BLOCK = 1 << 20
# Folders whose content is no part of any simulator.
UNSEEN_FOLDERS = frozenset({".reldsl", ".git", "__pycache__"})
_PACKAGE_FOLDERS = frozenset({"site-packages", "dist-packages"})
_SYSTEM_FOLDERS = (
    "/proc /sys /dev /etc /bin /sbin /lib /lib64 /usr/bin /usr/sbin /usr/lib /usr/lib64 "
)
_SYSTEM_FOLDERS += "/usr/share /usr/local/lib /usr/local/share /var/cache /System /Library"
# Python writes it under another name first.
_BYTECODE = re.compile(r"\.[a-z]+-?\d+(\.opt-\d)?\.pyc(\.\d+)?$")
# What reldsl reads and writes itself.
OWN_FILES = re.compile(r"(?i).*\.(rel|html|sqlite(-\w+)?)")


class Prefix(StrEnum):
    # The names in a folder that match a pattern, as in listing:records/*.txt.
    LISTING = "listing:"
    # Where a symbolic link leads.
    LINK = "link:"
    VARIABLE = "variable:"
    # The working folder of a bound function that opens a relative path.
    CWD = "cwd:"


class Use(StrEnum):
    """What is known of a source. The store keeps these words."""

    # A run read it: the stored runs hold only while it is unchanged.
    READ = "read"
    # Runs read it and write it again, so it is compared with what the last solve left.
    REWRITTEN = "rewritten"
    # Runs make it, so it is no input.
    WRITTEN = "written"
    # The simulator names it, and may read it through compiled code or a program, unseen.
    NAMED = "named"
    # The same, but a change to it has left a run as it was, or it only lies in a named folder.
    NEARBY = "nearby"
    # It lay beside runs that came without a record of what they read.
    GUESSED = "guessed"
    # A listed file that the run got as it was when the solve began. Never stored.
    SERVED = "served"


class Sighting(NamedTuple):
    """One sighting of a source by a run. Paths are absolute here, and relative to the model in the store."""

    source: str
    use: Use
    digest: str = ""


def split(source: str) -> tuple[str, str]:
    prefix = next((prefix for prefix in Prefix if source.startswith(prefix)), "")
    return prefix, source[len(prefix) :]


def portable_name(source: str, folder: str) -> str:
    prefix, path = split(source)
    return source if prefix == Prefix.VARIABLE else prefix + relative_name(path, folder)


def located(name: str, folder: str) -> str:
    prefix, path = split(name)
    return (
        name if prefix == Prefix.VARIABLE else prefix + os.path.normpath(os.path.join(folder, path))
    )


def in_words(name: str) -> str:
    prefix, path = split(name)
    return {
        Prefix.LISTING: f"the list of files {path}",
        Prefix.LINK: f"the link {path}",
        Prefix.VARIABLE: f"the environment variable {path}",
        Prefix.CWD: "the working folder",
        "": path,
    }[prefix]


def place(path: str) -> str:
    """Absolute, and still through its links, so that a link that is moved reads as an edit."""
    if ".." not in path:
        return os.path.abspath(path)
    head, tail = os.path.split(path)
    return os.path.normpath(os.path.join(real_path(head), tail))


def home_of_bytecode(path: str) -> str:
    """Of a file in which Python caches a module, the folder of its source; else nothing."""
    if not _BYTECODE.search(path):
        return ""
    folder, prefix = os.path.dirname(os.path.abspath(path)), sys.pycache_prefix
    if prefix and (folder + os.sep).startswith(prefix := os.path.join(os.path.abspath(prefix), "")):
        return os.path.join(os.path.abspath(os.sep), folder[len(prefix) :])
    return os.path.dirname(folder)


def is_text(head: bytes) -> bool:
    return b"\0" not in head[:_BLOCK]


def digest_of_content(data: bytes) -> str:
    """Line ends are no edit: git and editors change them unasked."""
    return hashlib.sha256(data.replace(b"\r\n", b"\n") if is_text(data) else data).hexdigest()


def digest_now(source: str) -> str:
    prefix, path = split(source)
    try:
        if not prefix:
            return _digest_of_file(path) if os.path.isfile(path) else ABSENT
        if prefix == Prefix.LISTING:
            text = "\n".join(_listing(*os.path.split(path)))
        elif prefix == Prefix.LINK:
            text = relative_name(os.path.realpath(path), os.path.dirname(path))
        elif prefix == Prefix.CWD:
            text = relative_name(os.getcwd(), path)
        else:
            text = os.environ[path]
    except (OSError, KeyError, ValueError):
        return ABSENT
    return digest_of_content(os.fsencode(text))


def _digest_of_file(path: str) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        block = file.read(_BLOCK)
        has_lines = is_text(block)
        while block:
            while block.endswith(b"\r") and (more := file.read(1)):
                block += more
            digest.update(block.replace(b"\r\n", b"\n") if has_lines else block)
            block = file.read(_BLOCK)
    return digest.hexdigest()


def _listing(folder: str, pattern: str) -> list[str]:
    names = fnmatch.filter(os.listdir(folder), pattern)
    return sorted(n for n in names if n not in UNSEEN_FOLDERS and not OWN_FILES.fullmatch(n))


def files_under(folder: str, is_wanted: Callable[[str], bool] = bool) -> Iterator[str]:
    """The files under a folder in order, and through links, but not round a loop of them."""
    above: dict[str, set[str]] = {}
    for home, folders, names in os.walk(folder, followlinks=True):
        real, parents = os.path.realpath(home), above.get(os.path.dirname(home), set())
        above[home] = {*parents, real}
        if real in parents or not is_wanted(home):
            folders.clear()
            continue
        folders[:] = sorted(set(folders) - UNSEEN_FOLDERS)
        yield from filter(os.path.isfile, (os.path.join(home, name) for name in sorted(names)))


class Stamp(NamedTuple):
    """Cheap to take, and differs after any write."""

    modified: int
    changed: int
    size: int
    inode: int
    is_file: bool


def stamp_of(path: str) -> Stamp | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    is_file = stat.S_ISREG(status.st_mode)
    return Stamp(status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino, is_file)


@cache
def _installed_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), sysconfig.get_path("scripts"), *site.getsitepackages()]
    folders += [os.path.join(sys.base_prefix, name) for name in ("DLLs", "share", "lib", "Library")]
    folders += [
        os.path.dirname(os.path.dirname(os.path.dirname(__file__))),
        # On Windows C:\dev and C:\lib are a user's.
        *_SYSTEM_FOLDERS.split() * (not IS_WINDOWS),
    ]
    folders += [os.path.expanduser(f"~/{name}") for name in (".cache", ".config", ".matplotlib")]
    folders += [os.environ[name] for name in ("SYSTEMROOT", "PROGRAMFILES") if name in os.environ]
    spellings = {way(folder) for folder in folders for way in (os.path.abspath, os.path.realpath)}
    return tuple(os.path.normcase(folder) + os.sep for folder in spellings)


def is_users(path: str) -> bool:
    """Whether a file is the user's, and not of Python, an installed package, the system or reldsl."""
    if (os.path.normcase(path) + os.sep).startswith(_installed_folders()):
        return False
    parts = path.split(os.sep)
    return _PACKAGE_FOLDERS.isdisjoint(parts) and not {".git", "__pycache__"}.intersection(parts)
