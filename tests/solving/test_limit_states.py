"""Each limit state's own β."""

import numpy as np
import pytest
from helpers import SAMPLING_METHODS, X12, X, solve
from scipy.special import ndtr, ndtri

import reldsl
from reldsl.results.findings.limit_shares import _share
from reldsl.sampling.sample import Sample
from reldsl.solving.side_targets import MOST_LISTED

MODES = (
    "limit near fails when y >= 2.5\nlimit next fails when z >= 3\nlimit far fails when y <= -6\n"
)
BETAS = {"near": 2.5, "next": 3.0, "far": 6.0}
FORMULA = f"{X12}let y = 0.6 * X1 + 0.8 * X2\nlet z = X1\n{MODES}"


def simulated(more="", options=""):
    """Its outputs are curved, and its limit states are those of FORMULA."""
    text = (
        f"{X12}simulator sim {{ inputs = [X1, X2], outputs = [a, b], {options} }}\n"
        f"let y = 4 * log(a)\nlet z = 4 * log(b)\n{MODES}{more}"
    )
    return reldsl.compile(
        text,
        simulators={"sim": lambda X1, X2: {"a": np.exp(0.15 * X1 + 0.2 * X2), "b": np.exp(X1 / 4)}},
    )


def assert_holds(own, beta, slack=1.0):
    low, high = own["interval"]
    assert low / slack <= ndtr(-beta) <= high * slack, own


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["form", "sorm", *SAMPLING_METHODS, "active"])
def test_on_a_formula_even_one_that_never_governs(method):
    result = solve(FORMULA, method=method)
    assert {name: own["beta"] for name, own in result.limits.items()} == pytest.approx(
        BETAS, abs=0.06
    )
    for name, own in result.limits.items():
        if result.interval is None:
            assert own["interval"] is None
        else:
            assert_holds(own, BETAS[name], slack=1.1)


def test_they_are_not_counted_and_leave_the_system_as_it_is():
    whole = solve(f"{FORMULA}system fails when near and next")
    assert whole.limits["near"]["beta"] == pytest.approx(2.5, abs=0.02)
    assert whole.limits["far"]["beta"] == pytest.approx(6, abs=0.02)
    assert whole.calls == whole.history[-1]["calls"]
    assert whole.beta > 3.3


def test_a_lone_limit_state_is_the_system():
    result = solve(f"{X}limit g fails when X >= 3")
    assert result.limits == {
        "g": {"pf": result.pf, "beta": result.beta, "interval": result.interval}
    }


def test_one_that_cannot_fail_or_is_undefined_far_out_ends_no_solve():
    text = f"{X}limit g fails when X >= 2\nlimit never fails when tanh(X) >= 2\nlimit fixed fails when 1 >= 2\n"
    result = solve(f"{text}limit root fails when sqrt(X + 6) >= 3.6\n")
    assert result.converged and not result.warnings
    assert (result.limits["never"]["pf"], result.limits["never"]["beta"]) == (0, None)
    assert result.limits["fixed"]["interval"] == [0, 0]
    assert_holds(result.limits["root"], 6.96, slack=1.1)
    required = solve(f"{text}limit root fails when sqrt(X + 6) >= 3.6\nrequire beta(root) >= 4")
    assert required.requirements[0]["verdict"] == "met"
    assert "Limit state 'root': The model is undefined" in required.warnings[0]


@pytest.mark.parametrize("beta", [30, 93])
def test_one_beyond_what_a_double_holds_is_quickly_given_up(beta):
    text = "V ~ Normal(mean = 0, std = 1, lower = -2)\nlimit g fails when V >= "
    result = solve(f"{text}{beta}")
    assert (result.stop_reason, result.pf) == ("no_failure", 0) and result.calls < 1e6
    result = solve(f"{text}2\nlimit far fails when V >= {beta}\nrequire beta(far) >= 4")
    assert result.converged and result.requirements[0]["verdict"] == "met"


@pytest.mark.slow
def test_the_shared_surrogate_gives_them_at_no_run():
    result = simulated().solve()
    assert result.calls == result.history[-1]["calls"] < 40
    for name, beta in BETAS.items():
        assert result.limits[name]["beta"] == pytest.approx(beta, abs=0.05)
        assert_holds(result.limits[name], beta)
    # No run was made for the far one, so its β may be off by a quarter of the way there.
    assert -ndtri(result.limits["far"]["interval"][1]) < 6 - (6 - result.beta) / 5


def test_a_sampler_on_a_simulator_gives_what_its_failures_show():
    model = simulated(options="vectorized = true")
    result = model.solve(method="importance", cache=False)
    for name, beta in BETAS.items():
        assert_holds(result.limits[name], beta, slack=1.05)
    assert result.limits["far"]["interval"][1] < result.pf / 50
    both = simulated("system fails when near and next", "vectorized = true")
    own = both.solve(method="importance", cache=False).limits["near"]
    assert own["pf"] is None and own["interval"][1] == 1


def test_form_on_a_simulator_gives_those_of_its_design_points():
    limits = simulated().solve(method="form").limits
    assert [limits[name]["beta"] for name in ("near", "next")] == pytest.approx([2.5, 3], abs=0.01)


def test_a_classifier_gives_only_the_bound_of_the_system():
    result = simulated(options="discontinuous = true").solve(max_calls=40)
    assert result.limits["far"] == {"pf": None, "beta": None, "interval": [0, result.interval[1]]}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["active", "importance", "form"])
def test_a_requirement_buys_a_mode_runs_of_its_own(method):
    options = "vectorized = true, cache = false"
    system = "system fails when near\nrequire beta >= 2\n"
    plain = simulated(system, options).solve(method=method)
    result = simulated(
        f"{system}require beta(far) >= 6.5\nrequire beta(next) >= 2.4", options
    ).solve(method=method)
    assert [own["verdict"] for own in result.requirements] == ["met", "not_met", "met"]
    assert result.converged and result.calls > plain.calls
    assert list(result.limit_shares) == ["near"]
    assert result.limits["far"]["beta"] == pytest.approx(6, abs=0.1)


def test_of_many_the_leading_ones_are_listed_and_any_with_a_requirement():
    count = MOST_LISTED + 5
    limits = "".join(f"limit g{i} fails when X >= {8 - i / 5}\n" for i in range(count))
    result = solve(f"{X}{limits}require beta(g1) >= 3", method="form")
    assert list(result.limits) == ["g1", *(f"g{i}" for i in range(6, count))]
    assert f"Only the {MOST_LISTED} leading ones of {count} limit states" in str(result)


def test_a_share_that_rounds_to_one_rests_on_the_whole_sample():
    weights, fails = np.append(np.ones(64), 1e-20), np.arange(65) < 64
    assert _share(Sample(np.zeros((65, 1)), weights, fails)) == (1, 64)
