"""Finds the files that Python code imports, without running it."""

import ast
import importlib.machinery
import importlib.util
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path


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
