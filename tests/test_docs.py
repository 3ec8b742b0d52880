"""Runs the examples in the README and docs/, and the installed package.

A block is saved exactly as it is shown, under the name that the text before it or its first line gives. Other
`rel` blocks must solve, and `python` blocks are run. In `console` blocks each `$` line is run, and a shown
verdict, pf or run is compared.
"""

import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, cli, solve, strict_json

from reldsl.methods import METHODS
from reldsl.solving.planner import _rules

PAGES = {path.name: path for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}
BLOCK = re.compile(r"^```(rel|python|console|text)\n(.*?)^```", re.S | re.M)


def pf_in(text):
    return [float(value) for value in re.findall(r"^pf +(\S+)", text, re.M)]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "name", sorted(n for n, path in PAGES.items() if BLOCK.search(path.read_text("utf-8")))
)
def test_examples_run(name, tmp_path, monkeypatch):
    for folder in ("models", "examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns(".reldsl"))
    monkeypatch.chdir(tmp_path)
    page = PAGES[name].read_text("utf-8")
    for block in BLOCK.finditer(page):
        kind, body = block.groups()
        named = re.search(r"as `(\w+\.\w+)`:\s*$", page[: block.start()])
        if saved := named or re.match(r"# (\w+\.rel)\n", body):
            (tmp_path / saved[1]).write_text(body, "utf-8")
        elif kind == "rel":
            assert solve(body).converged
        elif kind == "python":
            exec(body, {})
        for command, shown in re.findall(r"^\$ reldsl (.*)\n([^$]*)", body, re.M):
            result = cli(*shlex.split(command))
            assert result.exit_code == 4 * ("NOT MET" in shown), (command, result.stderr)
            if command.startswith("run"):
                assert all(line in result.stdout for line in re.findall("^ .*", shown, re.M))
            assert all(line in result.stdout for line in re.findall("^verdict .*", shown, re.M))
            assert not pf_in(shown) or pf_in(result.stdout) == pytest.approx(pf_in(shown), rel=0.05)


def anchor_of(heading):
    """As GitHub makes it: punctuation is dropped, and spaces become hyphens."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_links_lead_somewhere():
    for page in PAGES.values():
        for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / file if file else page
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
                assert anchor in map(anchor_of, headings), (page.name, file, anchor)


def test_every_method_and_key_is_documented():
    text = "".join(
        PAGES[name].read_text("utf-8") for name in ("methods.md", "surrogates.md", "published.md")
    )
    for word in {
        *METHODS,
        *(
            key
            for method in METHODS
            for published in (False, True)
            for key in _rules(method, published)
        ),
    }:
        assert re.search(rf"`{word}[` ]", text), word


@pytest.mark.slow
def test_the_wheel_solves_and_reports_the_hanger_outside_the_checkout(tmp_path):
    def python(*arguments):
        environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
        )

    assert python("-m", "build", "--wheel", "--no-isolation", "--outdir", ".", ROOT).returncode == 0
    install = ["-m", "pip", "install", "--no-deps", "--no-index", "--target", "site"]
    assert python(*install, next(tmp_path.glob("*.whl"))).returncode == 0
    found = python("-c", "import reldsl.lsp.server as own; print(own.__file__)")
    assert found.stdout.startswith(str(tmp_path)), found.stderr
    shutil.copytree(ROOT / "examples" / "hanger", tmp_path / "hanger")
    flags = ["--json", "--report", "r.html", "--solver", "target_cov=0.05"]
    done = python("site/bin/reldsl", "solve", "hanger/hanger.rel", *flags)
    assert done.returncode == 4, done.stderr
    assert strict_json(done.stdout)["requirements"] == [
        {"text": "beta >= 3.8", "verdict": "not_met"}
    ]
    assert "Imported: steel.rel" in (tmp_path / "r.html").read_text("utf-8")
