"""`show` on simulators, where the runs are aimed at all that is asked."""

import numpy as np
import pytest
from helpers import X12, assert_hits, assert_holds, assert_indices, same_fields
from scipy import stats
from scipy.special import ndtr, ndtri

import reldsl

# y is lognormal with this deviation of its logarithm.
SMOOTH = stats.lognorm(0.5)


def smooth(X1, X2):
    return np.exp(0.3 * X1 + 0.4 * X2)


def model(function, text, options="", before=X12, **keys):
    block = f"simulator sim {{ inputs = [X1, X2], outputs = [y], {options} }}\n"
    return reldsl.compile(before + block + text, simulators={"sim": function}, **keys)


def test_the_same_few_runs_serve_pf_and_the_values():
    text = "show y\nshow shares = sobol(y)\nshow p = probability(y < 0.4)\n"
    result = model(smooth, f"{text}limit g fails when y > 4").solve()
    assert_hits(result, SMOOTH.sf(4))
    for key, truth in {"mean": SMOOTH.mean(), "std": SMOOTH.std(), "q95": SMOOTH.ppf(0.95)}.items():
        assert_holds(result.shown["y"][key], truth)
    assert_holds(result.shown["p"], SMOOTH.cdf(0.4))
    first = np.expm1([0.09, 0.16]) / np.expm1(0.25)
    names = "X1", "X2"
    assert_indices(
        result.shown["shares"],
        *(dict(zip(names, own, strict=True)) for own in (first, 1 - first[::-1])),
    )
    assert result.method == "active" and result.calls < 40


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_kink_that_no_first_run_meets(seed):
    def kinked(X1, X2):
        return X1 + 50 * max(X2 - 3, 0)

    result = model(kinked, "show y\nshow shares = sobol(y)").solve(seed=seed)
    assert result.converged
    assert_holds(result.shown["y"]["std"], 1.2282)
    assert_indices(result.shown["shares"], {"X1": 0.6630, "X2": 0.3370})


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-12)])
def test_indices_do_not_depend_on_offset_or_scale(offset, scale):
    result = model(lambda X1, X2: offset + scale * (X1 + 2 * X2), "show shares = sobol(y)").solve()
    assert result.converged
    assert_indices(result.shown["shares"], {"X1": 0.2, "X2": 0.8})


def test_a_rare_loss_that_follows_an_output():
    text = "show m = expectation(100 + (if y > 4.5 then 1e9 else 0))"
    result = model(lambda X1, X2: 0.6 * X1 + 0.8 * X2, text).solve()
    assert result.converged
    assert_holds(result.shown["m"], 100 + 1e9 * ndtr(-4.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edge", "loss", "asked", "truth"),
    [
        (2.5, 1e3, "expectation(y)", 10 + 1e3 * ndtr(-2.5)),
        (3.3, 1e6, "expectation(y)", 10 + 1e6 * ndtr(-3.3)),
        (2.5, 1e3, "quantile(y, 0.999)", 1010 - ndtri(0.001 / ndtr(-2.5))),
    ],
)
def test_a_rare_jump_inside_the_simulator_is_not_taken_for_a_ramp(edge, loss, asked, truth):
    text = f"{X12}X3 ~ Normal(mean = 0, std = 1)\nsimulator sim {{ inputs = [X1, X2, X3], outputs = [y] }}\n"

    def jumps(X1, X2, X3):
        return 10 + X3 + loss * (edge * 2**0.5 < X1 + X2)

    own = reldsl.compile(f"{text}show m = {asked}", simulators={"sim": jumps})
    result = own.solve(seed=1, max_calls=50)
    assert not result.converged and result.runs["y"].max() > loss
    if result.shown["m"]["interval"]:
        assert_holds(result.shown["m"], truth)
    else:
        assert "failed a test near them" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_pole_in_a_formula_of_an_output():
    result = model(lambda X1, X2: X1, "show m = expectation(1 / (3 + y))").solve(max_calls=60)
    assert (result.stop_reason, result.shown["m"]["value"]) == ("no_moment", None)


@pytest.mark.slow
def test_an_observed_output():
    text = "observe 2 ~ Normal(mean = y, std = 1)\nshow y\nshow X1"
    result = model(lambda X1, X2: X1 + X2, text).solve()
    assert result.converged
    assert_holds(result.shown["y"]["mean"], 4 / 3)
    assert_holds(result.shown["X1"]["std"], np.sqrt(2 / 3))


def test_a_short_budget_converges_on_nothing_and_meets_nothing():
    result = model(smooth, "show m = expectation(y)\nrequire m <= 100").solve(max_calls=8)
    assert (result.converged, result.stop_reason, result.calls) == (False, "max_calls", 8)
    assert result.requirements[0]["verdict"] == "undecided"
    assert_holds(result.shown["m"], SMOOTH.mean())


@pytest.mark.slow
def test_a_verdict_on_pf_waits_for_the_values():
    text = "limit g fails when y > 40\nrequire pf <= 0.01\nshow m = expectation(y + sin(2 * X1))"
    result = model(lambda X1, X2: smooth(X1, X2) + np.sin(2 * X2), text).solve()
    assert result.converged and result.requirements[0]["verdict"] == "met"
    assert_holds(result.shown["m"], SMOOTH.mean())
    assert np.ptp(result.shown["m"]["interval"]) < 4.3 * 0.02 * 1.4


@pytest.mark.slow
def test_crashes_leave_a_value_without_an_interval():
    def crashes(X1, X2):
        return X1 + X2 if X1 < 1.5 else 1 / 0

    result = model(crashes, "show m = expectation(y)", "on_error = failure").solve()
    assert (result.stop_reason, result.shown["m"]["interval"]) == ("failed_runs", None)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["importance", "monte_carlo", "subset"])
def test_sampling_methods_run_the_simulator_itself(method):
    result = model(smooth, "show q = quantile(y, 0.9)", "vectorized = true").solve(method=method)
    assert result.converged
    assert_holds(result.shown["q"], SMOOTH.ppf(0.9))


@pytest.mark.parametrize("method", ["form", "sorm", "ak_mcs", "ktimser", "pdem", "agpc_is"])
def test_a_method_that_cannot_give_a_value_says_so_before_any_run(method):
    with pytest.raises(reldsl.ModelError, match="gives pf alone, and no statistic of 'y'"):
        model(pytest.fail, "limit g fails when y > 4\nshow y").solve(method=method)


@pytest.mark.slow
def test_ctrl_c_keeps_the_runs_and_the_next_solve_goes_on(tmp_path):
    def interrupted(X1, X2):
        with open(tmp_path / "calls", "a") as calls:
            calls.write(".")
            if calls.tell() == 10:
                raise KeyboardInterrupt
        return smooth(X1, X2)

    own, store = model(interrupted, "show m = expectation(y)"), tmp_path / "store"
    assert own.solve(cache=store).stop_reason == "interrupted"
    resumed, again = own.solve(cache=store), own.solve(cache=store)
    # One stored run is made again, since a file that the function names has changed.
    assert resumed.converged and resumed.new_calls == resumed.calls - 9 + 1
    assert same_fields(resumed, again) and same_fields(resumed, own.solve(cache=False))


@pytest.mark.slow
def test_a_new_question_starts_from_the_stored_runs(tmp_path):
    def solved(text):
        return model(smooth, text, 'version = "1"').solve(cache=tmp_path / "store")

    first, second = solved("show y"), solved("show q = quantile(y, 0.9)")
    assert second.converged and second.new_calls <= first.calls / 2
    assert_holds(second.shown["q"], SMOOTH.ppf(0.9))


@pytest.mark.slow
def test_rolling_workers():
    result = model(smooth, "show s = std(y)").solve(workers=2, batch="rolling")
    assert result.converged
    assert_holds(result.shown["s"], SMOOTH.std())


@pytest.mark.slow
def test_an_approximation_and_a_gradient_only_guide():
    hand = "approximation(y) = 2 + X1 + X2^2\nshow m = expectation(y)"
    result = model(lambda X1, X2: smooth(X1, X2) + X2**2, hand).solve()
    assert result.converged
    assert_holds(result.shown["m"], SMOOTH.mean() + 1)

    def sloped(X1, X2):
        return {"y": np.sin(X1) + X2, "dy": [np.cos(X1), 1]}

    text = f"{X12}simulator sim {{ inputs = [X1, X2], outputs = [y, dy[2]] }}\ngradient(y) = dy\nshow s = std(y)"
    result = reldsl.compile(text, simulators={"sim": sloped}).solve()
    assert result.converged
    assert_holds(result.shown["s"], np.sqrt(1.5 - np.exp(-2) / 2))


@pytest.mark.slow
def test_an_output_along_an_axis():
    t = np.arange(1, 4)
    text = f"{X12}const t = range(1, 3)\nsimulator sim {{ inputs = [X1, X2], outputs = [y[3]] }}\n"
    text += "limit g fails when y > 9 over t\nshow q = quantile(y, 0.95)"
    result = reldsl.compile(text, simulators={"sim": lambda X1, X2: (X1 * t + X2).tolist()}).solve()
    assert result.converged
    assert_holds(result.shown["q"], np.hypot(t, 1) * ndtri(0.95))


@pytest.mark.slow
def test_a_design_on_a_quantile_of_an_output():
    text = f"{X12}const a = 1\nsimulator sim {{ inputs = [X1, X2, a], outputs = [y] }}\n"
    text += "show q = quantile(y, 0.95)\nrequire q <= 1\ndesign a between 0.5 and 10"
    result = reldsl.compile(text, simulators={"sim": lambda X1, X2, a: smooth(X1, X2) / a}).design()
    assert result.converged and result.requirements[0]["verdict"] == "met"
    assert 1 <= result.values["a"] / SMOOTH.ppf(0.95) < 1.03
