"""The words of a command, the paths in running text, and the program that a word names."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from reldsl.support import portable

_SPACES = " \t\r\n"
_WINDOWS_PATH = re.compile(r"""(\S*?=)?"?([A-Za-z]:\\\w|\\\\\w[\w.-]*\\\w|\.\.?\\\w)""")
_POSIX_WORD = re.compile(r"""(?:\\.|"(?:\\.|[^"\\])*"|'[^']*'|[^ \t\r\n])+""", re.DOTALL)
# Where an absolute path of either kind begins, and all that could still belong to it.
_PATH_AND_MORE = re.compile(
    r"""(?<![^\s'"=])(?=((?:/|[A-Za-z]:[\\/]|\\\\)(?:[^\t\r\n'":,]|(?<=\w)'(?=[\w\\/])){1,400}))"""
)
# More than anyone puts in the names of one path.
_MOST_SPACES = 8
# What Windows starts by its bare name, in its own order.
WINDOWS_PROGRAMS = (".com", ".exe", ".bat", ".cmd")
_BUILT_INTO_CMD = re.compile(
    r"(?i)assoc|break|call|cd|chdir|cls|color|copy|date|del|dir|echo\W?|endlocal|erase|exit|for|ftype"
    r"|goto|if|md|mkdir|mklink|move|path|pause|popd|prompt|pushd|rd|rem|ren|rename|rmdir|set|setlocal"
    r"|shift|start|time|title|type|ver|verify|vol|[a-z]:"
)


def split_command(command: str) -> list[str]:
    """Splits a command as a POSIX shell does, but a Windows path keeps its backslashes, and on Windows all
    words do.

    Raises ValueError for a quotation mark that is not closed.
    """
    words: list[str] = []
    while command := command.lstrip(_SPACES):
        if portable.IS_WINDOWS or _WINDOWS_PATH.match(command):
            word, command = _windows_word(command)
            words.append(word)
        elif found := _POSIX_WORD.match(command):
            words, command = words + shlex.split(found[0]), command[found.end() :]
    return words


def _windows_word(text: str) -> tuple[str, str]:
    """The first word, and the rest. The apostrophe of O'Brien opens no quotation, as that of -e'a b' does."""
    word = ""
    while text and text[0] not in _SPACES:
        part, text = text[0], text[1:]
        is_apostrophe = word[-1:].isalnum() and not re.fullmatch(r"-[\w-]*", word)
        if part == '"' or (part == "'" and not is_apostrophe):
            part, closing, text = text.partition(part)
            if not closing:
                raise ValueError("No closing quotation")
        word += part
    return word, text


def possible_words(line: str) -> set[str]:
    """All that some shell, or a shell within a shell, may take for a word of it."""
    words = {line, *(part.strip("'\"") for part in line.split())}
    words.update(line.split('"'), line.split("'"))
    with suppress(ValueError):
        words.update(split_command(line))
    return words - {""}


def first_word(line: str) -> str:
    with suppress(ValueError, IndexError):
        return split_command(line)[0]
    return line.strip().partition(" ")[0]


def whole_paths(text: str) -> Iterator[str]:
    """The absolute paths of either kind. Quotes, or else the disk, tell whether a space ends one."""
    covered = 0
    for found in _PATH_AND_MORE.finditer(text):
        (start, end), more = found.span(1), found[1]
        ends = [match.end(1) for match in re.finditer(r"(\w)[^\w ]*( |$)", more)][
            : _MOST_SPACES + 1
        ]
        if start < covered or not ends or " " in more[: ends[0]]:
            continue
        paths = [more[:end] for end in ends]
        is_quoted = text[start - 1 : start] == text[end : end + 1] and text[end : end + 1] in "'\""
        path = _longest_on_disk(paths) or paths[-1 if is_quoted and start else 0]
        covered = start + len(path)
        yield path


def _longest_on_disk(paths: list[str]) -> str:
    """Of ever longer paths, one that is there, or else one in the deepest folder that is."""
    if len(paths) == 1 or not os.path.isabs(paths[0]):
        return ""
    depths = {path: len(_existing_part(path)) for path in paths}
    deepest = max(paths, key=depths.__getitem__)
    return deepest if depths[deepest] >= len(paths[0]) else ""


def _existing_part(path: str) -> str:
    while not os.path.exists(path) and (parent := os.path.dirname(path)) != path:
        path = parent
    return path


def spellings(program: str) -> list[str]:
    """The names of the files that it may be. Windows adds an ending."""
    if not portable.IS_WINDOWS or program.casefold().endswith(WINDOWS_PROGRAMS):
        return [program]
    return [*(program + ending for ending in WINDOWS_PROGRAMS), program]


def find_program(program: str, first: Iterable[Path | str] = ()) -> str:
    """A whole path, or nothing. A bare name is looked for in the `first` folders and then on the
    PATH, and never in this process's own folder."""
    is_bare = not re.search(r"[/\\]", program)
    for folder in (
        [*first, *filter(os.path.isabs, os.get_exec_path())] if is_bare else first or [""]
    ):
        for name in spellings(program.replace("\\", "/") if portable.IS_WINDOWS else program):
            path = os.path.join(folder, name)
            if os.path.isfile(path) and os.access(path, os.X_OK):
                return os.path.abspath(path)
    return ""


def program_path(program: str, folder: Path) -> str:
    """Windows would look for a relative program in the parent's folder, and for no .bat on its PATH."""
    return (find_program(program, [folder]) or program) if portable.IS_WINDOWS else program


def unknown_to_cmd(command: str, folder: Path) -> list[str]:
    """The programs of a command that cmd.exe would not find. It says so only in its user's language."""
    steps = re.findall(r'(?:"[^"]*"|>&|[^&|"])+', command) if portable.IS_WINDOWS else []
    programs = [re.split("[<>]", first_word(step.strip("@() ")))[0] for step in steps]
    return [
        p
        for p in programs
        if p and "%" not in p and not (_BUILT_INTO_CMD.fullmatch(p) or find_program(p, [folder]))
    ]
