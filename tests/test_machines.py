"""Machines unlike this one: read-only installs, and Windows' commands and paths."""

import os
import shutil
import subprocess
import sys

from helpers import ROOT, X


def test_an_install_and_a_home_that_cannot_be_written(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(ROOT / "reldsl", tmp_path / "reldsl", ignore=ignore)
    shutil.copy(ROOT / "grammar" / "rel.lark", package / "syntax")
    # Root may write anywhere, but not into a file.
    for folder in {path.parent for path in package.rglob("*.py")}:
        (folder / "__pycache__").touch()
    home = str(package / "__pycache__")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    script = f"""if True:
        import reldsl.sampling.ziggurat, reldsl.surrogates.fused, reldsl.surrogates.propagation
        result = reldsl.compile({X + "limit g fails when X >= 2"!r}).solve(method="pdem")
        print(reldsl.__file__, round(result.beta, 1))"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env={**environment, "HOME": home, "LOCALAPPDATA": home},
        capture_output=True,
        text=True,
    )
    assert done.stdout.split() == [str(package / "__init__.py"), "2.0"], done.stderr
