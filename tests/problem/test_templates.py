"""Plain placeholders, which must fit the 20 characters that CalculiX reads of a number."""

import csv
import shutil

import pytest
from helpers import ROOT, cli, solve, write
from hypothesis import given
from hypothesis import strategies as st

from reldsl.problem.simulator import fill, shortened

SAMPLE = {"method": "monte_carlo", "samples": 40}


@pytest.fixture
def old(tmp_path):
    """Its store was written when a plain placeholder gave every digit. Never write it again."""
    return shutil.copytree(ROOT / "tests" / "data" / "format_1_plain", tmp_path / "copy")


def exported(model, *flags):
    _, *rows = csv.reader(cli("cache", "export", model, *flags).stdout.splitlines())
    return [[float(cell) for cell in row[:-1]] for row in rows]


@given(st.floats(-1e300, 1e300))
def test_any_number_fits_and_hardly_changes(value):
    short = shortened(value)
    written = fill("t", "{{x}}", {"x": short})
    assert len(written) <= 20 and float(written) == short == shortened(short)
    assert short == pytest.approx(value, rel=1e-12, abs=0)
    assert short == value or len(repr(value)) > 20


def test_the_store_holds_what_the_solver_saw(old):
    seen = old / "seen.txt"
    with (old / "solver.sh").open("a") as script:
        script.write(f"cat deck.inp >> {seen}\n")
    solve(old / "cutting.rel", **SAMPLE)
    runs, words = exported(old / "cutting.rel"), seen.read_text().split()
    assert max(map(len, words)) == 20
    assert [value for run in runs for value in run[:2]] == [float(word) for word in words]
    assert [y for *_, y in runs] == pytest.approx([1e4 * a + x for a, x, _ in runs])
    assert solve(old / "cutting.rel", **SAMPLE).new_calls == 0


def test_old_runs_of_a_solver_that_read_every_digit_are_reused(old):
    store = old / "runs.sqlite"
    first, second = (solve(old / "whole.rel", cache=store, **SAMPLE) for _ in range(2))
    assert (first.new_calls, second.new_calls) == (2, 0)
    assert first.pf == second.pf == solve(old / "whole.rel", cache=False, **SAMPLE).pf
    assert not any("not reused" in warning for warning in first.warnings)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("keys", [SAMPLE, {"method": "active"}])
def test_old_runs_that_were_misread_are_kept_but_not_reused(old, keys):
    model, store = old / "cutting.rel", old / "runs.sqlite"
    before = exported(model, "--cache", store)
    misread = sum(y > 100 for *_, y in before)
    result = solve(model, cache=store, **keys)
    assert misread > 5 and result.new_calls <= (misread if keys is SAMPLE else 25)
    assert result.pf == pytest.approx(solve(model, cache=False, **keys).pf, rel=0.05)
    assert any(f"{misread} stored runs" in warning for warning in result.warnings)
    assert exported(model, "--cache", store)[:40] == before


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
def test_a_small_area_in_calculix(tmp_path):
    deck = """\
        *NODE, NSET=ALL
        1, 0, 0, 0
        2, 1, 0, 0
        *ELEMENT, TYPE=T3D2, ELSET=BAR
        1, 1, 2
        *BOUNDARY
        1, 1, 3
        2, 2, 3
        *MATERIAL, NAME=STEEL
        *ELASTIC
        2e11, 0.0
        *SOLID SECTION, ELSET=BAR, MATERIAL=STEEL
        {{A}}
        *STEP
        *STATIC
        *CLOAD
        2, 1, 1000.0
        *NODE PRINT, NSET=ALL
        U
        *END STEP
    """
    text = r"""
        A ~ LogNormal(mu_log = log(5e-5), sigma_log = 0.05)
        simulator bar {
          command = "ccx -i bar", templates = ["bar.inp"], inputs = [A], outputs = [u]
          u = read("bar.dat", "^\s+2\s+(\S+)")
        }
        limit g fails when u >= 1e-4 * exp(0.15)
    """
    result = solve(write(tmp_path, m_rel=text, bar_inp=deck), method="form")
    assert result.beta == pytest.approx(3, abs=0.01)
