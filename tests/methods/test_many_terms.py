"""The greatest of many like terms, its importances, and rare switches in subset simulation."""

import numpy as np
import pytest
from helpers import assert_hits, bound, solve
from scipy import stats
from scipy.special import ndtr

import reldsl
from reldsl.estimates.estimate import Estimate
from reldsl.first_order import union
from reldsl.first_order.design_points import DesignPoints
from reldsl.first_order.groups import all_branches
from reldsl.first_order.margins import Components
from reldsl.first_order.probing import Prober
from reldsl.first_order.stations import station_region
from reldsl.integration import exploring
from reldsl.integration.guides import pilot_sample
from reldsl.methods.parts.quick_sample import QuickSample
from reldsl.responses.responses import Formula
from reldsl.support import memory

SWITCH = """
U ~ Uniform(lower = 0, upper = 1)
R ~ Normal(mean = 10, std = 1)
Q ~ Normal(mean = 5, std = 1)
"""
GRID = np.linspace(-9, 9, 3601)


def loads(count, mean=4):
    return f"R ~ Normal(mean = 9, std = 0.6)\nQ[{count}] ~ Normal(mean = {mean}, std = 0.8)\n"


def over_r(chance):
    return np.trapezoid(stats.norm.pdf(GRID) * chance(9 + 0.6 * GRID), GRID)


def greatest(count):
    return over_r(lambda r: 1 - ndtr((r - 4) / 0.8) ** count)


@pytest.mark.slow
def test_the_greatest_of_365():
    result = solve(f"{loads(365)}limit g fails when max(Q) >= R")
    assert greatest(365) == pytest.approx(9.94e-5, rel=1e-3)
    assert_hits(result, 9.94e-5)
    assert result.cov <= 0.01 and result.calls < 100_000
    assert result.regions[0]["share"] == pytest.approx(1 / 365, rel=0.1)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("target", "pf"),
    [
        ("min(R - Q) <= 0", greatest(40)),
        ("max((Q - 4)^2) >= (R - 4)^2", over_r(lambda r: 1 - (2 * ndtr((r - 4) / 0.8) - 1) ** 40)),
        (
            "max(if B > 1 then Q else 0) >= R",
            over_r(lambda r: 1 - (1 - ndtr(-1) * ndtr((4 - r) / 0.8)) ** 40),
        ),
        (f"max({', '.join(f'Q[{i + 1}]' for i in range(40))}) >= R", greatest(40)),
    ],
    ids=["least", "two points a term", "switched", "listed"],
)
def test_other_unions_are_quick_too(target, pf):
    result = solve(f"{loads(40)}B[40] ~ Normal(mean = 0, std = 1)\nlimit g fails when {target}")
    assert_hits(result, pf)
    assert result.calls < 250_000


@pytest.fixture
def searched(monkeypatch):
    """With far less memory for the searches, 120 terms in as many variables are too many to hold at once.
    It lists how many branches each search had."""
    counts = []

    def counted(points, uncounted=DesignPoints.from_origin):
        counts.append(len(points.branches))
        return uncounted(points)

    def in_small_room(function):
        def call(*arguments, **keys):
            with monkeypatch.context() as patch:
                patch.setattr(memory, "BUDGET", memory.BUDGET // 2000)
                return function(*arguments, **keys)

        return call

    monkeypatch.setattr(DesignPoints, "from_origin", counted)
    monkeypatch.setattr(exploring, "union_region", in_small_room(exploring.union_region))
    monkeypatch.setattr(exploring, "station_region", in_small_room(exploring.station_region))
    return counts


@pytest.mark.slow_after_first
@pytest.mark.parametrize("others", [4.0, 3.0, -40.0], ids=["alike", "lesser", "out of reach"])
def test_more_terms_than_there_is_room_for_are_searched_in_groups(searched, others):
    means = np.where(np.arange(120) == 61, 4.0, others)
    result = solve(f"{loads(120, means.tolist())}limit g fails when max(Q) >= R", target_cov=0.02)
    assert_hits(result, over_r(lambda r: 1 - ndtr((r - means[:, None]) / 0.8).prod(axis=0)))
    assert sum(searched) == 120 and max(searched) <= 16 and result.calls < 50_000


@pytest.mark.slow
def test_places_along_an_axis_are_searched_in_groups(searched):
    means = np.linspace(3.5, 4.5, 120)
    text = f"const t = range(1, 120)\n{loads(120, means.tolist())}limit g fails when Q >= R over t"
    result = solve(text)
    curve = np.array(
        [
            over_r(lambda r, n=n: 1 - ndtr((r - means[:n, None]) / 0.8).prod(axis=0))
            for n in range(1, 121)
        ]
    )
    assert_hits(result, curve[-1])
    assert result.over["cumulative"] == pytest.approx(curve, rel=0.2)
    assert sum(searched) == 120 and max(searched) <= 16


def test_groups_give_each_place_the_planes_and_shares_of_one_search(searched, rng):
    means = np.where(np.arange(120) % 3, -1.0, 4.0).tolist()
    text = f"const t = range(1, 120)\n{loads(120, means)}limit g fails when Q >= R over t"
    responses = Formula(reldsl.compile(text)._compiled.problem)
    splitter = responses.splitter(pilot_sample(responses, rng))
    whole, grouped = (
        search(responses, splitter, True).density
        for search in (station_region, exploring.station_region)
    )
    assert searched == [120] + [15] * 8
    assert np.sort(grouped.betas) == pytest.approx(np.sort(whole.betas))
    assert np.sort(grouped.shares) == pytest.approx(np.sort(whole.shares))


WALK = "x[300] ~ Normal(mean = 0, std = 1)\nlimit g fails when max(cumsum(x)) >= 48"
# Siegmund's correction of the reflection principle, which is good to far below 1 % here.
PF_OF_WALK = 2 * ndtr(-(48 + 0.5826) / 300**0.5)


def test_terms_whose_normals_would_fill_the_room_stay_in_one_piece(searched):
    assert_hits(solve(WALK, target_cov=0.03), PF_OF_WALK)
    assert not searched


def test_terms_of_very_many_variables_are_not_probed_along_each(monkeypatch):
    monkeypatch.setattr(union, "_MOST_PROBED", 10**6)
    monkeypatch.setattr(Prober, "probe", lambda _: pytest.fail("they were probed"))
    assert_hits(solve(WALK, target_cov=0.03), PF_OF_WALK)


def test_a_term_has_steps_in_its_own_element_of_a_discrete_vector_alone():
    text = f"{loads(5)}N[5] ~ Poisson(mean = 40)\nlimit g fails when max(N / 40 * Q) >= R"
    responses = Formula(reldsl.compile(text)._compiled.problem)
    splitter = responses.splitter(pilot_sample(responses, np.random.default_rng(0)))
    components, names = Components(responses), responses.problem.vector.names
    branches = all_branches(components, splitter, 1.0)
    stepped = [[names[row] for row in components.jumps(branch)] for branch in branches]
    assert stepped == [[f"N[{place}]"] for place in range(1, 6)]


def test_a_sample_that_was_cut_off_low_does_not_call_form_wrong():
    low = Estimate(1.7e-7, 0.2, (1.1e-7, 2.5e-7))
    (remark,) = QuickSample(low, 1.0).disagreement("FORM", 4.45)
    assert "too roughly to confirm" in remark
    for sample, beta in ((low.reached(0.2), 4.45), (low, 5.8)):
        assert "far off" in QuickSample(sample, 1.0).disagreement("FORM", beta)[0]


def test_a_union_around_a_simulator():
    model = bound(lambda R: R, loads(30), "R", "max(Q) >= y", "vectorized = true")
    result = model.solve(method="importance")
    assert_hits(result, greatest(30))
    assert result.calls < 20_000
    assert result.importance["R"] == pytest.approx(0.36, abs=0.05)
    assert result.importance["Q[1]"] == result.importance["Q[30]"]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", "form", "sorm", "subset", "pdem"])
def test_importance_is_shared_among_like_variables(method):
    keys = {"target_cov": 0.15} if method == "subset" else {}
    result = solve(f"{loads(50)}limit g fails when max(Q) >= R", method=method, **keys)
    assert [*result.importance.values()] == pytest.approx([0.36] + [0.0128] * 50, rel=1e-3)
    (line,) = [line for line in str(result).splitlines() if "Q[" in line]
    assert line.split()[:7] == ["Q[1:50]", "64.0", "%", "(1.28", "%", "each)", "7.2"]
    assert "Q[1:50]" in [label.get_text() for label in result.plot()[1].axes[0].get_yticklabels()]


def test_terms_that_differ_get_importances_that_differ():
    means = np.linspace(3.7, 4.3, 24)
    result = solve(f"{loads(24, means.tolist())}limit g fails when max(Q) >= R")
    expected = 0.64 * ndtr(means - 9) / ndtr(means - 9).sum()
    assert [*result.importance.values()] == pytest.approx([0.36, *expected], abs=0.008)
    assert "Q[1:24]" not in str(result) and "\nothers" in str(result)


@pytest.mark.slow
def test_like_terms_that_meet_in_corners_get_a_design_point_that_fails():
    text = "Q[30] ~ Normal(mean = 4, std = 1)\nR[2] ~ Normal(mean = 8.5, std = 0.15)\n"
    result = solve(
        f"{text}limit g fails when max(Q) >= max(R)", method="monte_carlo", samples=10**7
    )
    *loads, first, second = result.design_point.values()
    assert max(loads) == pytest.approx(max(first, second), abs=0.15)
    assert sorted(loads)[-2] == pytest.approx(4, abs=0.3)


def test_a_vector_that_seldom_governs_is_not_taken_as_alike():
    text = "X ~ Normal(mean = 0, std = 1)\nV[2] ~ Normal(mean = 0, std = 1)\n"
    result = solve(
        f"{text}limit g fails when max(X, 0.6 * V[1] + 0.8 * V[2] - 0.5) >= 3", method="form"
    )
    assert result.importance["V[2]"] / result.importance["V[1]"] == pytest.approx(16 / 9)


def test_subset_runs_a_simulator_no_further_out_than_matters():
    def fragile(R, Q):
        assert (Q < 11.5).all()
        return np.column_stack([R - 7.5, 30 - Q])

    block = "simulator s { inputs = [R, Q], outputs = [y[2]], vectorized = true, cache = false }"
    model = reldsl.compile(
        f"{SWITCH}{block}\nlimit g fails when min(y) <= 0", simulators={"s": fragile}
    )
    assert_hits(model.solve(method="subset"), ndtr(-2.5))


@pytest.mark.slow
def test_many_regions_inside_a_simulator():
    variables = loads(12).replace("mean = 9", "mean = 7.5")
    model = bound(lambda R, Q: R - Q.max(axis=1), variables, "R, Q", options="vectorized = true")
    result = model.solve(method="monte_carlo", samples=400_000, cache=False)
    assert [*result.importance.values()] == pytest.approx([0.36] + [0.64 / 12] * 12, abs=0.03)


def test_a_step_does_not_hide_a_variable_from_the_importances():
    text = "U ~ Uniform(lower = 0, upper = 5)\nR ~ Normal(mean = 10, std = 1)\n"
    result = solve(f"{text}limit g fails when R * (12 - floor(U)) <= 55")
    assert_hits(result, 1.886e-4)
    assert result.design_point["U"] >= 4 and result.importance["U"] > 0.05


@pytest.mark.slow
def test_subset_keeps_both_sides_of_a_rare_switch():
    model = reldsl.compile(f"{SWITCH}limit g fails when 4 + (if U < 1e-7 then Q else 0) >= R")
    results = [model.solve(method="subset", seed=seed, target_cov=0.08) for seed in range(6)]
    assert sum(r.interval[0] <= 2.496e-8 <= r.interval[1] for r in results) >= 5
    assert np.mean([r.pf for r in results]) == pytest.approx(2.496e-8, rel=3 * 0.08 / 6**0.5)


def test_subset_keeps_a_limit_state_beside_a_bounded_one():
    text = f"{SWITCH}limit a fails when U < 1e-7\nlimit b fails when R < 5"
    assert_hits(solve(text, method="subset"), 1e-7 + ndtr(-5))


@pytest.mark.slow
def test_subset_is_not_low_on_many_regions():
    text = f"{loads(50)}limit g fails when max(Q) >= R"
    assert_hits(solve(text, method="subset", samples=10_000, target_cov=0.025), greatest(50), 3)


@pytest.mark.parametrize("is_simulator", [False, True])
def test_subset_says_when_it_missed_a_hidden_switch(is_simulator):
    model = reldsl.compile(f"{SWITCH}limit g fails when 4 + floor(1 - U + 1e-7) * Q >= R")
    if is_simulator:
        options = "vectorized = true, cache = false"
        model = bound(lambda U, R, Q: R - 4 - Q * (U < 1e-7), SWITCH, "U, R, Q", options=options)
    result = model.solve(method="subset", samples=4000)
    assert (result.converged, result.stop_reason) == (False, "missed_region")
    assert result.interval[0] <= 2.496e-8 <= result.interval[1]
    assert "second way to fail" in result.warnings[0]
