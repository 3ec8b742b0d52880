from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import reldsl
from benchmarks import white_noise
from reldsl.estimates.estimate import Chooser
from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.frame import PosteriorFrame
from reldsl.problem.query import Goal, Target
from reldsl.responses.runs import Runs


def hidden(function, size, level):
    text = f"""
    x[{size}] ~ Normal(mean = 0, std = 1)
    simulator s {{ inputs = [x], outputs = [y], vectorized = true }}
    limit g fails when y >= {level}
    """
    return reldsl.compile(text, simulators={"s": function})


def wavy(x):
    return x.sum(axis=1) / x.shape[1] ** 0.5 + 0.15 * np.sin(x[:, 0] + 2 * x[:, 1]) * x[:, 2]


def wavy_pf(size, level):
    formula = f"sum(x) / sqrt({size}) + 0.15 * sin(x[1] + 2 * x[2]) * x[3] >= {level}"
    return (
        reldsl.compile(f"x[{size}] ~ Normal(mean = 0, std = 1)\nlimit g fails when {formula}")
        .solve()
        .pf
    )


@pytest.mark.slow
def test_most_of_a_short_budget_goes_to_learning_and_the_probes_come_last():
    # One solve in eight has its pf early, and so makes its probes twice.
    result, pf = hidden(wavy, 12, 3.3).solve(max_calls=60, seed=1, cache=False), wavy_pf(12, 3.3)
    runs_by, (low, high) = result.runs_by, result.interval
    assert runs_by["first_design"] == 9 and "audit" not in runs_by
    assert runs_by["learning"] + runs_by.get("search", 0) >= 30 and runs_by["guard"] >= 8
    assert not result.converged and 0 < low <= pf <= high


@pytest.mark.slow_after_first
@pytest.mark.parametrize("budget", [16, 24, 40])
def test_a_mode_that_was_not_guarded_against_has_room_in_the_interval(budget):
    def two_modes(x):
        return np.maximum(wavy(x[:, :5]), 3.3 + 5 * (-x[:, 5] - 3.45))

    result = hidden(two_modes, 6, 3.3).solve(max_calls=budget, cache=False)
    assert not result.converged
    assert result.interval[0] <= wavy_pf(5, 3.3) + ndtr(-3.45) <= result.interval[1]


def belief_after(rounds, runs_left, goal=Goal.PRECISION):
    """Each round is a part, and far runs as pairs of a margin and what was foretold of it, ± 1."""
    forecasts, parts = [], []
    for part, pairs in rounds:
        margins, means = np.array(pairs, float).T
        u = 10.0 + len(parts) + np.arange(len(pairs))[:, None]
        forecasts.append(Forecast(Runs(u, u, u, margins), means, np.ones(len(pairs))))
        parts += [part] * len(pairs)
    runs = sum((forecast.runs for forecast in forecasts[1:]), forecasts[0].runs)
    return Belief(
        target=Target(None, goal=goal),
        runs=runs,
        chosen_by=np.array(parts, object),
        asked=runs.u,
        pending=runs.u[:0],
        forecasts=tuple(forecasts),
        runs_left=runs_left,
        frame=PosteriorFrame.standard(1),
    )


# As foretold; failing as foretold; a failure that was not foreseen; and safe, but a shock.
PROBES = Chooser.GUARD, [(5, 6), (-3, -1), (-1, 2), (1, 20)]
LEARNT = Chooser.LEARNING, [(1, 1)]


@pytest.mark.parametrize(
    ("belief", "expected"),
    [
        (belief_after([PROBES, LEARNT], 20), [1, 1, 0, 0, 0]),
        (belief_after([PROBES, LEARNT], 1), [1, 1, 0, 1, 0]),
        (belief_after([PROBES, (Chooser.GUARD, [(1, 1)])], 20), [0] * 5),
        (belief_after([PROBES, LEARNT], 200), [0] * 5),
        (belief_after([PROBES, LEARNT], 20, Goal.VERDICT), [0] * 5),
    ],
    ids=["first round", "last round", "a later round", "long budget", "verdict"],
)
def test_only_probes_that_show_nothing_are_set_aside(belief, expected):
    assert belief.is_set_aside.tolist() == [*map(bool, expected)]
    assert not replace(belief, forecasts=()).is_set_aside.any()


def test_a_solve_that_converges_has_every_probe_in_its_fit():
    result = hidden(lambda x: x.sum(axis=1), 6, 8).solve(max_calls=60, cache=False)
    (held_out,) = result._grounds.validation.outputs
    assert result.converged and len(held_out.actual) == result.calls


@pytest.mark.parametrize("budget", [3, 60, 1000, pytest.param(10_000, marks=pytest.mark.slow)])
def test_first_passage_under_white_noise_holds_at_every_budget(budget):
    result = white_noise.model().solve(max_calls=budget, cache=False)
    assert result.method == "subset" and result.calls > 0.9 * budget
    assert result.interval[0] <= white_noise.PF <= result.interval[1]
    assert budget < 10_000 or abs(result.pf / white_noise.PF - 1) < 0.3


@pytest.mark.slow
def test_kriging_that_finds_no_fit_in_many_variables_hands_over(monkeypatch):
    monkeypatch.setattr("reldsl.methods.active._MANY_INPUTS", 30)
    model = hidden(lambda x: np.abs(x).max(axis=1), 30, 4)
    result = model.solve(max_calls=3000, cache=False)
    assert result.method == "subset" and "no surrogate fits" in result.plan and result.calls <= 3000
    error = np.log(result.pf / (1 - (1 - 2 * ndtr(-4)) ** 30))
    assert abs(error) < 3 * result.cov < 1.2
