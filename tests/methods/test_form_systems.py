"""FORM and SORM on systems, saddles, steps and searches that are hard to end."""

import re

import numpy as np
import pytest
from helpers import ROOT, X12, bound, solve
from scipy import stats
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks import system_generator, systems

BOTH = pytest.mark.parametrize("method", ["form", "sorm"])
SKEWED = "Q[2] ~ LogNormal(mean = 1, cov = 1)\n"
BOUNDED = """
a ~ Uniform(lower = -1, upper = 1)
b ~ Uniform(lower = -1, upper = 1)
c ~ Normal(mean = 0.1, std = 0.8)
limit first fails when a + b > 1.9
limit second fails when 1.5 * b + 0.5 * c > 1.85
"""
STEPPED = "U ~ Uniform(lower = 0, upper = 5)\nR ~ Normal(mean = 10, std = 1)\n"


def said(result, pattern):
    return any(re.search(pattern, warning) for warning in result.warnings)


def members(count, system, condition="R[{}] <= 8"):
    names = [f"m{i}" for i in range(1, count + 1)]
    limits = [f"limit {n} fails when {condition.format(i)}" for i, n in enumerate(names, 1)]
    joined = f"system fails when at_least({system}, {', '.join(names)})"
    return "\n".join([f"R[{count}] ~ Normal(mean = 10, std = 1)", *limits, joined])


def lognormal_distance(point):
    return np.linalg.norm((np.log([*point.values()]) + np.log(2) / 2) / np.sqrt(np.log(2)))


@pytest.mark.parametrize("is_simulator", [False, True])
def test_form_steps_off_a_saddle(is_simulator):
    model = reldsl.compile(f"{SKEWED}limit g fails when sum(Q) >= 25")
    if is_simulator:
        model = bound(lambda Q: 25 - Q.sum(), SKEWED, "Q")
    result = model.solve(method="form")
    assert result.converged
    distances = [lognormal_distance(region["design_point"]) for region in result.regions]
    assert distances == pytest.approx([4.246, 4.246], abs=0.005)
    assert result.pf == pytest.approx(2 * ndtr(-4.246), rel=0.02)
    assert result.importance == pytest.approx({"Q[1]": 0.5, "Q[2]": 0.5}, abs=0.01)
    assert model.solve(method="sorm").pf == pytest.approx(2.40e-5, rel=0.05)


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("is_simulator", [False, True])
def test_a_saddle_that_no_axis_shows(size, is_simulator):
    """At (0, 0, 3) the boundary is flat along every variable, and bends along x1 = x2."""
    variables = f"x[{size}] ~ Normal(mean = 0, std = 1)\n"
    model = reldsl.compile(
        f"{variables}limit g fails when sum(x[3:{size}]) / sqrt({size - 2}) + x[1] * x[2] >= 3"
    )
    if is_simulator:
        variables += "z ~ Normal(mean = 0, std = 1)\n"
        model = bound(
            lambda x, z: 3 - (x[2:].sum() + z) / (size - 1) ** 0.5 - x[0] * x[1], variables, "x, z"
        )
    result = model.solve(method="form")
    nearest = [np.linalg.norm([*region["design_point"].values()]) for region in result.regions]
    assert nearest == pytest.approx([5**0.5] * 2, abs=0.01)


def test_every_term_of_a_heavy_sum_has_its_design_point():
    result = solve(
        "Q[6] ~ LogNormal(mean = 1, cov = 1)\nlimit g fails when sum(Q) >= 40", method="form"
    )
    largest = {max(r["design_point"], key=r["design_point"].get) for r in result.regions}
    assert largest == {f"Q[{i}]" for i in range(1, 7)}


def test_the_search_ends_on_bounded_variables():
    result = solve(BOUNDED, method="form")
    assert result.converged
    assert result.beta == pytest.approx(1.92, abs=0.005)
    assert said(result, r"1\.948 \(second\) and 2\.772 \(first\)")
    assert said(result, "1.5 times too high")
    assert solve(BOUNDED, method="sorm").pf == pytest.approx(1.850e-2, rel=0.1)
    assert solve(f"{BOUNDED}system fails when second", method="form").beta == pytest.approx(
        1.948, abs=1e-3
    )


@BOTH
def test_a_series_of_fifty_years(method):
    text = "R ~ LogNormal(mean = 260, std = 18.2)\nS[50] ~ Gumbel(mean = 9.5, std = 1.5)\n"
    result = solve(f"{text}limit g fails when max(S) >= 0.0851 * R", method=method)
    assert result.converged
    assert result.beta == pytest.approx(3.016, abs=0.005)
    assert said(result, "50 design points, the nearest at 4.049")


@pytest.mark.slow_after_first
@BOTH
@pytest.mark.parametrize(("count", "need"), [(4, 4), (4, 1), (5, 2), (6, 4)])
def test_k_of_n_independent_members(method, count, need):
    result = solve(members(count, need), method=method)
    assert result.converged and len(result.warnings) == 1
    assert result.pf == pytest.approx(stats.binom.sf(need - 1, count, ndtr(-2)), rel=0.005)
    assert [*result.importance.values()] == pytest.approx([1 / count] * count)


@pytest.mark.slow
def test_k_of_n_with_too_many_cut_sets_to_list():
    result = solve(members(20, 5), method="form")
    assert result.converged and said(result, "combined by sampling")
    assert result.pf == pytest.approx(stats.binom.sf(4, 20, ndtr(-2)), rel=0.08)


def test_a_parallel_system_of_simulator_outputs():
    text = members(3, 3, "y[{}] <= 8").replace(
        "\n", "\nsimulator s { inputs = [R], outputs = [y[3]] }\n", 1
    )
    result = reldsl.compile(text, simulators={"s": lambda R: R}).solve(method="form")
    assert result.pf == pytest.approx(ndtr(-2) ** 3, rel=0.005)


def test_a_member_with_room_to_spare_keeps_its_own_plane():
    """At the design point the second member fails by far, and its tangent there says nothing."""
    text = f"{X12}limit a fails when X1 >= 3\nlimit b fails when exp(3 * X2) <= exp(3)\n"
    result = solve(f"{text}system fails when a and b", method="form")
    assert result.pf == pytest.approx(ndtr(-3) * ndtr(1), rel=0.005)


def test_a_series_system_whose_median_fails():
    result = solve(
        "Q[40] ~ Gumbel(loc = 0, scale = 1)\nlimit g fails when max(Q - [1, "
        + "3, " * 39
        + "]) >= -0.8",
        method="form",
    )
    assert 1 - result.pf == pytest.approx(np.exp(-np.exp(-0.2) - 39 * np.exp(-2.2)), rel=0.01)


def test_branches_of_any_scale_and_corners():
    scaled = solve(
        f"{X12}limit g fails when min(1e6 * (3 - X1), 1e-3 * (4 - X2)) <= 0", method="form"
    )
    assert scaled.pf == pytest.approx(1 - ndtr(3) * ndtr(4), rel=1e-3)
    corner = solve(f"{X12}limit g fails when min(X1 - 3, 50 * (X2 - 4)) >= 0", method="form")
    assert corner.design_point == pytest.approx({"X1": 3, "X2": 4})
    assert corner.pf == pytest.approx(ndtr(-3) * ndtr(-4), rel=1e-3)
    assert solve(f"{X12}limit g fails when X1 * X2 >= 8", method="form").pf == pytest.approx(
        2 * ndtr(-4), rel=1e-2
    )


def test_a_simulator_with_four_regions():
    def four_branch(X1, X2):
        return min(3 + 0.1 * (X1 - X2) ** 2 - abs(X1 + X2) / 2**0.5, 6 / 2**0.5 - abs(X1 - X2))

    result = bound(four_branch, X12, "X1, X2").solve(method="form")
    assert len(result.regions) == 4
    assert result.pf == pytest.approx(
        solve(ROOT / "models" / "four_branch.rel", method="form").pf, rel=0.02
    )


def test_sorm_on_paraboloids():
    result = solve(f"{X12}limit g fails when X1 >= 3 + 0.1 * X2^2", method="sorm")
    hazard = np.exp(-4.5) / np.sqrt(2 * np.pi) / ndtr(-3)
    assert result.pf == pytest.approx(ndtr(-3) / np.sqrt(1 + 0.2 * hazard), rel=1e-4)
    x = np.linspace(-9, 9, 2001)
    exact = np.trapezoid(stats.norm.pdf(x) * ndtr(0.5 * x**2 - 3), x)
    assert solve(
        f"{X12}limit g fails when X1 >= 3 - 0.5 * X2^2", method="sorm"
    ).pf == pytest.approx(exact, rel=0.05)
    sphere = solve(f"{X12}limit g fails when X1^2 + X2^2 >= 16", method="sorm")
    assert (sphere.converged, sphere.stop_reason) == (False, "curvature")


def test_sorm_corrects_a_corner():
    text = "x[3] ~ Normal(mean = 0, std = 1)\nlimit g fails when min(x[1:2]) >= 2.5 + 0.1 * x[3]^2"
    x = np.linspace(-9, 9, 2001)
    exact = np.trapezoid(stats.norm.pdf(x) * ndtr(-2.5 - 0.1 * x**2) ** 2, x)
    assert solve(text, method="form").pf > 1.4 * exact
    assert solve(text, method="sorm").pf == pytest.approx(exact, rel=0.05)


@BOTH
def test_a_variable_behind_a_step_is_named(method):
    result = solve(f"{STEPPED}limit g fails when R * (12 - floor(U)) <= 55", method=method)
    assert not result.converged
    assert said(result, "cannot see U: .*'floor'")
    assert float(re.search(r"gives pf = (\S+)", result.warnings[1])[1]) == pytest.approx(
        1.886e-4, rel=0.06
    )


def test_a_step_inside_a_simulator_is_named():
    straight = bound(lambda U, R: R * (12 - np.floor(U)) - 55, STEPPED, "U, R").solve(method="form")
    assert said(straight, "cannot see any effect of U")
    bent = bound(lambda U, R: R**2 * (12 - np.floor(U)) - 400, STEPPED, "U, R").solve(method="form")
    assert not bent.converged and said(bent, "cannot see U")


def test_an_idle_input_is_not_taken_for_a_step_because_it_is_correlated():
    variables = "P[3] ~ Normal(mean = 0, std = 1)\ncorrelation(P) = 0.5\n"
    result = bound(lambda P: np.exp(1.5) - np.exp(P[0] / 2), variables, "P").solve(method="form")
    assert result.converged and not said(result, "cannot see")
    assert result.beta == pytest.approx(3, abs=0.01)


def test_fine_steps_do_no_harm():
    result = solve(f"{X12}limit g fails when floor(1000 * (X1 + X2)) >= 4000", method="form")
    assert result.converged
    assert result.beta == pytest.approx(8**0.5, abs=0.01)


@pytest.mark.slow_after_first
@BOTH
@pytest.mark.parametrize("is_simulator", [False, True])
def test_a_search_that_does_not_end_names_its_limit_state(method, is_simulator):
    block = (
        "simulator s { inputs = [X2], outputs = [y] }"
        if is_simulator
        else "let y = floor(X2 / 2.5)"
    )
    text = f"{X12}{block}\nlimit smooth fails when X1 >= 3\nlimit stepped fails when y >= 0.5"
    functions = {"s": lambda X2: np.floor(X2 / 2.5)} if is_simulator else {}
    result = reldsl.compile(text, simulators=functions).solve(method=method)
    assert (result.converged, result.stop_reason) == (False, "no_design_point")
    assert "'stepped'" in result.warnings[0] and "'smooth'" not in result.warnings[0]


def test_a_flat_simulator_output_that_no_probe_reaches_is_not_left_out():
    text = f"{X12}simulator s {{ inputs = [X1, X2], outputs = [y] }}\n"
    text += "limit smooth fails when X1 >= 3\nlimit flat fails when y >= 0.5"
    simulators = {"s": lambda X1, X2: float(min(-X1, X2) > 2)}
    result = reldsl.compile(text, simulators=simulators).solve(method="form")
    assert not result.converged and "No input moved the output 'y'" in result.warnings[0]


@pytest.mark.parametrize("target", ["V >= 2", "1 + X2^2 <= 0", "X2 >= 30"])
def test_a_limit_state_that_cannot_matter_is_named_too(target):
    text = f"{X12}V ~ Uniform(lower = 0, upper = 1)\nlimit a fails when X1 >= 3\nlimit b fails when {target}"
    result = solve(text, method="form")
    assert result.converged and result.beta == pytest.approx(3)
    assert said(result, "No design point of limit state 'b'")


def test_a_crash_at_a_probe_does_not_end_the_solve():
    def fragile(X1, X2):
        assert X1 > -3, "the mesh is distorted"
        return 3 - X1 - X2

    result = bound(fragile, X12, "X1, X2").solve(method="form")
    assert result.beta == pytest.approx(3 / 2**0.5)
    assert said(result, "cut short.*mesh is distorted")


@pytest.mark.slow
def test_the_check_also_holds_where_the_median_fails():
    result = solve(
        "x[12] ~ Normal(mean = 0, std = 1)\nlimit g fails when sum(x^2) <= 2", method="form"
    )
    sampled = float(re.search(r"\(β = (\S+)\)", result.warnings[0])[1])
    assert sampled == pytest.approx(-ndtri(stats.chi2.cdf(2, 12)), abs=0.03)


def test_form_is_the_same_for_every_seed():
    assert solve(BOUNDED, method="form", seed=1).pf == solve(BOUNDED, method="form", seed=2).pf


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 8, 9, 13])
def test_generated_systems(seed):
    verdict = systems.verdict(seed)
    assert verdict.converged and not verdict.is_silently_wrong
    if verdict.kind in ("series", "parallel", "k_of_n"):
        assert verdict.error < 0.03 and not verdict.is_warned


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", [1, 3, 4, 8, 9])
def test_the_generator_states_the_right_pf(seed):
    case = system_generator.system(seed)
    result = case.model().solve()
    assert result.pf == pytest.approx(case.pf, rel=4 * result.cov)
