"""The worked tasks in models/, each a short model that gives its stated value."""

import re

import pytest
from helpers import ROOT, assert_hits

import reldsl

JOBS = ["tie_50_years", "ten_cores", "fragility", "load_combination"]


@pytest.mark.parametrize("name", JOBS)
def test_a_job_is_short_and_gives_its_value(name):
    path = ROOT / "models" / f"{name}.rel"
    model = reldsl.compile(path)
    assert len(model._recipe.whole.statements) <= 15
    assert not model.warnings
    result = model.solve()
    assert not result.warnings
    assert_hits(result, float(re.search(r"# Expected: pf = (\S+)", path.read_text("utf-8"))[1]))


def test_the_characteristic_strength_of_ten_cores():
    strength = reldsl.compile(ROOT / "models" / "ten_cores.rel").distribution.getMarginal(0)
    assert strength.computeQuantile(0.05)[0] == pytest.approx(28.69, abs=0.005)
    assert strength.computeCDF(20) == pytest.approx(1.68e-3, abs=5e-6)
