"""The files and environment variables that a simulator's text names or imports."""

import ast
import importlib.machinery
import importlib.util
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path

from reldsl.simulators.fingerprinting.sources import (
    OWN_FILES,
    Prefix,
    Use,
    files_under,
    is_text,
    is_users,
    place,
    stamp_of,
)
from reldsl.simulators.job import Job
from reldsl.support.command_lines import find_program, first_word, whole_paths


def installed_files(module: str) -> list[Path]:
    """Found without importing anything; of a package, the modules of its own that it reaches."""
    spec = importlib.util.find_spec(module.partition(".")[0])
    if spec is None or not spec.has_location or not spec.origin:
        return []
    origin = Path(spec.origin)
    root = origin.parents[1] if spec.submodule_search_locations else origin.parent
    within = origin.parent if root.name.endswith("-packages") else root
    found = local_modules(list(module_files(root, module.split("."))), [root], within)
    return found or [origin]


def module_files(root: Path, parts: list[str]) -> Iterator[Path]:
    for depth in range(len(parts) + 1):
        base = root.joinpath(*parts[:depth])
        candidates = [base / "__init__.py"] if depth or not parts else []
        if depth:
            suffixes = importlib.machinery.all_suffixes()
            candidates += [base.with_name(base.name + s) for s in suffixes if s != ".pyc"]
        yield from (path for path in candidates if path.is_file())


def local_modules(entries: list[Path], roots: list[Path], within: Path | None = None) -> list[Path]:
    """The entry files and every module under a root that they import, directly or not."""
    found = list(dict.fromkeys(entries))
    for path in found:
        try:
            nodes = list(ast.walk(ast.parse(path.read_bytes()))) if path.suffix == ".py" else []
        except (SyntaxError, ValueError):
            continue
        for node in nodes:
            names, bases = [], roots
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                names = [f"{node.module or ''}.{alias.name}".lstrip(".") for alias in node.names]
                bases = list(path.parents)[node.level - 1 : node.level] if node.level else roots
            elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
                names = [str(arg.value) for arg in node.args[:1] if isinstance(arg, ast.Constant)]
            for name in names:
                parts = list(takewhile(str.isidentifier, name.split(".")))
                for module in (m for base in bases for m in module_files(base, parts)):
                    if module not in found and (within is None or module.is_relative_to(within)):
                        found.append(module)
    return found


# --- Files and environment variables that a simulator's text names.
# Compiled code and other programs read files without Python's seeing it. A name is no proof that one
# is read, so a change to it only casts a doubt, which one run then settles.

# All are hashed before each solve, so there are limits.
_MOST_FILES = 1000
_MOST_BYTES = 200_000_000
_MOST_TEXT = 5_000_000
_MOST_STRINGS = 5000
_FILE_NAME = re.compile(r"[\w./\\: -]*\w\.[A-Za-z]\w{0,4}")
_VARIABLE = re.compile(
    r"(?:environ(?:\.get)?|getenv)[(\[]\s*['\"](\w+)|\$\{?([A-Z]\w*)|%([A-Z]\w*)%"
)
# These say where and how fast a run is made, not what it computes.
_OF_THE_MACHINE = re.compile(
    r"(SLURM|PBS|LSB|OMP|MKL|OPENBLAS|CUDA|LC)_.*|.*PATH|HOME|USER(NAME)?|(OLD)?PWD|TMP(DIR)?|TEMP"
    r"|DISPLAY|HOSTNAME|SHELL|LANG"
)


def variables_among(words: Iterable[str]) -> list[str]:
    """The words that are set as environment variables."""
    names = [w for w in words if w.isidentifier() and w in os.environ]
    return sorted(Prefix.VARIABLE + name for name in names if not _OF_THE_MACHINE.fullmatch(name))


def named_sources(job: Job, strings: Iterable[str]) -> dict[str, Use]:
    """`strings` are those that a bound function reaches."""
    if job.spec.manual:
        return {}
    texts = list(_texts(job))
    names = ["".join(found) for text in texts for found in _VARIABLE.findall(text)]
    sources = {Prefix.VARIABLE + n: Use.NAMED for n in names if not _OF_THE_MACHINE.fullmatch(n)}
    files: dict[str, Use] = {}
    for path in _paths(job, texts, strings):
        if os.path.isfile(path) or (
            _FILE_NAME.fullmatch(os.path.basename(path)) and not os.path.exists(path)
        ):
            files[path] = Use.NAMED
        elif _is_data_folder(path, job.folder):
            members = list(islice(files_under(path), _MOST_FILES + 1))
            files = (
                dict.fromkeys(members if len(members) <= _MOST_FILES else (), Use.NEARBY) | files
            )
    sources |= {path: files[path] for path in _affordable(files)}
    return sources | {job.files[name].origin: Use.READ for name in job.unlisted}


def files_beside(job: Job) -> list[str]:
    """All that a function may well have read, for runs that come without a record."""
    if not job.spec.python and job.function is None:
        return []
    return _affordable(islice(files_under(job.folder, is_users), _MOST_FILES))


def _texts(job: Job) -> Iterator[str]:
    yield job.spec.command
    yield from (text for text, _ in job.templates.values() if len(text) < _MOST_TEXT)
    contents = [file.data for file in job.files.values()]
    for path in job.outside if job.spec.command else ():
        with suppress(OSError):
            contents.append(Path(path).read_bytes())
    yield from (
        d.decode("utf-8", "replace") for d in contents if len(d) < _MOST_TEXT and is_text(d)
    )


def _paths(job: Job, texts: list[str], strings: Iterable[str]) -> Iterator[str]:
    if job.spec.command:
        # A command has a folder of its own, so only whole paths lead out of it.
        found = [path for text in texts for path in whole_paths(text) if os.path.isabs(path)]
        found += filter(None, [find_program(first_word(job.spec.command))])
        for script in (Path(path) for path in found.copy() if path.endswith(".py")):
            found += map(str, local_modules([script], [script.parent]) if script.is_file() else ())
        yield from filter(is_users, map(place, found))
        return
    literals = {(os.getcwd(), text) for text in sorted(strings)[:_MOST_STRINGS]}
    for file in job.files.values():
        homes = {job.folder, os.path.dirname(file.origin)}
        source = file.data if file.origin.endswith(".py") else b""
        literals.update((home, text) for text in _literals(source) for home in homes)
    for home, text in sorted(literals):
        if text.strip() and text.isprintable():
            # The start of "records/quake_{n}.txt" names a folder, and "lib" may lie beside the model's.
            paths = [os.path.join(home, part) for part in (text, os.path.dirname(text)) if part]
            paths += filter(os.path.isdir, [os.path.join(home, "..", text)] * text.isidentifier())
            yield from filter(is_users, map(place, paths))


def _literals(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                yield node.value


def _is_data_folder(path: str, folder: str) -> bool:
    wide = (folder, os.path.expanduser("~"), tempfile.gettempdir())
    return os.path.isdir(path) and not any(Path(other).is_relative_to(path) for other in wide)


def _affordable(paths: Iterable[str]) -> list[str]:
    """The smallest first."""
    sizes = {
        p: stamp.size if (stamp := stamp_of(p)) else 0 for p in paths if not OWN_FILES.fullmatch(p)
    }
    kept, total = [], 0
    for path in sorted(sizes, key=sizes.__getitem__)[: 2 * _MOST_FILES]:
        total += sizes[path]
        kept += [path] * (total <= _MOST_BYTES)
    return kept
