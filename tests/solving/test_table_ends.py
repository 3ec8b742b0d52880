"""`interp` beyond the ends of its table."""

import numpy as np
import pytest
from helpers import X, assert_hits, bound, constant_of, solve
from scipy import integrate, stats
from scipy.special import ndtr

import reldsl

WALL = """
    h ~ Gumbel(loc = 2, scale = 0.4)
    u ~ Normal(mean = 0, std = 1)
    limit g fails when u >= interp(h, [1, 2.5, 3.5], [5.5, 4.6, 3.2]{})
    """


def exact(end_slope):
    def density(h):
        capacity = np.interp(h, [1, 2.5, 3.5], [5.5, 4.6, 3.2]) + end_slope * max(h - 3.5, 0)
        return stats.gumbel_r.pdf(h, 2, 0.4) * ndtr(-capacity)

    return integrate.quad(density, 1, 15, points=[2.5, 3.5])[0]


def said(result):
    return [warning for warning in result.warnings if "beyond the ends" in warning]


@pytest.mark.parametrize(
    ("beyond", "slope"),
    [("", 0), (", beyond = level", 0), (", beyond = linear", -1.4), (', "linear"', -1.4)],
)
def test_each_way_gives_its_pf_and_only_the_unsaid_one_warns(beyond, slope):
    result = solve(WALL.format(beyond))
    assert_hits(result, exact(slope))
    assert len(said(result)) == (not beyond)
    for warning in said(result):
        assert float(warning.split("about ")[1].split(". ")[0]) == pytest.approx(
            exact(-1.4), rel=0.1
        )


def test_form_follows_the_end_slope():
    text = X + "limit g fails when interp(X, [1, 0, -1], [3, 1, 0], beyond = linear) >= 7"
    assert solve(text, method="form").beta == pytest.approx(3, abs=1e-6)
    assert constant_of("interp([-1, 5], [0, 1, 2], [0, 2, 3], beyond = linear)")[0] == [-2, 6]


def test_an_end_that_hides_all_failures():
    result = solve(X + "limit g fails when interp(X, [-2, 2], [0, 10]) >= 12")
    assert result.pf == 0 and "about 2.6e-3" in said(result)[0]


@pytest.mark.parametrize(
    "limit",
    [
        "interp(X, [-6, 6], [0, 12]) >= 9",
        "interp(X, [0, 4], [6, 10]) >= 9",
        "X + interp(X, [-1, 1], [0, 0.001]) >= 3",
        "X + interp(X, [0, 1, 2], [0, 1, 1]) >= 4",
        "X + interp(min(X, 1), [0, 1], [0, 1]) >= 4",
    ],
)
def test_an_end_that_does_not_matter(limit):
    assert not said(solve(f"{X}limit g fails when {limit}"))


def test_a_requirements_own_limit_state():
    text = f"{X}limit a fails when X <= -2\nlimit b fails when X + interp(X, [0, 2], [0, 2]) >= 7\nrequire beta(b) >= 4"
    (warning,) = said(solve(text))
    assert warning.startswith("Limit state 'b'")


@pytest.mark.parametrize("method", ["active", "form"])
def test_a_table_before_and_after_a_simulator(method):
    before = bound(lambda X, k: X + k, f"{X}let k = interp(X, [0, 2], [0, 1])\n", "X, k", "y >= 4")
    after = bound(lambda X: X, limit="X + interp(y, [0, 2], [0, 1]) >= 4")
    for model in (before, after):
        assert "100 % of pf" in said(model.solve(method=method))[0]


def test_with_evidence_and_in_a_distribution():
    text = (
        X + "Y ~ Normal(mean = interp(X, [-1, 1], [-2, 2]), std = 1)\nlimit g fails when Y >= 4.5\n"
    )
    assert said(solve(text)) and said(solve(text + "observe Y >= 0"))


def test_a_constant_beyond_the_table_and_a_word_that_is_none():
    text = X + "limit g fails when X >= interp(5, [0, 1], [2, 3]{})"
    assert "beyond the ends" in reldsl.compile(text.format("")).warnings[0].message
    assert not reldsl.compile(
        "const linear = 0\n" + text.format(", beyond = level) + (linear")
    ).warnings
    with pytest.raises(reldsl.ModelError, match="write linear or level"):
        reldsl.compile(text.format(", beyond = cubic"))
