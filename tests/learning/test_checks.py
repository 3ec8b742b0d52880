"""The guard, the audit and the verdict, each against a surrogate that is right or wrong on purpose."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from fakes import Fitter, Plane, belief_of, told, with_population
from helpers import X12, black_box, bound
from scipy.special import ndtr, ndtri

import reldsl
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.status import Status
from reldsl.learning.answers import Pass, Request, Stop, consult
from reldsl.learning.belief import Forecast
from reldsl.learning.checks.audit import Audit
from reldsl.learning.checks.far_runs import FarRuns
from reldsl.learning.checks.guard import Guard, LostProbes
from reldsl.learning.checks.interim import with_what_is_unchecked
from reldsl.learning.checks.planes import Planes
from reldsl.learning.checks.verdict import VerdictCheck
from reldsl.learning.driving import learn
from reldsl.learning.estimators import ErrorBudget
from reldsl.learning.frame import PosteriorFrame
from reldsl.methods import active
from reldsl.problem.query import Goal, Target

TRUTH, PF = Plane(3.0).margin, ndtr(-3)


def guard_for(dimension, rng):
    return Guard(Planes(np.full(dimension, np.inf), True, rng), 0.02, True, rng)


def after_few_runs(model, dimension, rng):
    points = np.vstack([np.zeros(dimension), 3.2 * np.eye(1, dimension)])
    return with_population(belief_of(model, TRUTH, points), rng)


def until_it_ends(checks, belief, truth=TRUTH):
    """Makes the runs that the checks ask for, and returns the belief then and their last answer."""
    for _ in range(200):
        belief, answer = consult(checks, belief)
        if not isinstance(answer, Request):
            return belief, answer
        belief = told(belief, truth, answer)
    raise AssertionError("they never stop asking")


def test_an_answer_has_no_truth_value():
    for answer in (Pass(None), Request.by("guard", np.empty((0, 2))), Stop(None)):
        with pytest.raises(TypeError, match="no truth value"):
            bool(answer)


def test_the_first_check_that_does_not_pass_has_the_word():
    stop = Stop(None)
    checks = [lambda belief: Pass(belief + 1), lambda _: stop, lambda _: 1 / 0]
    assert consult(checks, 0) == (1, stop)


def missed(belief):
    """Of the planes that hold a twentieth of pf, and are not behind the known failures, the share
    beyond which no run has given a value."""
    normals = np.random.default_rng(0).standard_normal((2000, belief.dimension))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    reach = -ndtri(PF / 20)
    normals = normals[reach * normals[:, 0] < 3]
    return ((normals @ belief.runs.labelled.u.T).max(axis=1) < reach).mean()


@pytest.mark.parametrize("dimension", [2, 6, 20])
def test_the_guard_would_meet_any_plane_that_holds_a_twentieth_of_pf(dimension, rng):
    before = after_few_runs(Plane(3.0), dimension, rng)
    after, answer = until_it_ends([guard_for(dimension, rng).check], before)
    assert isinstance(answer, Pass) and missed(before) > 0.9 and missed(after) < 0.08
    assert len(after.runs) < 30


def test_a_probe_that_is_lost_has_tested_nothing(rng):
    guard, belief = guard_for(6, rng), after_few_runs(Plane(3.0), 6, rng)
    belief = told(
        belief, lambda u: np.where(np.arange(len(u)) < 3, np.nan, TRUTH(u)), guard.check(belief)
    )
    assert missed(belief) > 0.15 and missed(until_it_ends([guard.check], belief)[0]) < 0.08


def test_the_guard_runs_the_flanks_of_the_failure_region_unless_a_trend_is_exact(monkeypatch, rng):
    def flanks(is_exact):
        fits = [SimpleNamespace(fitted=SimpleNamespace(is_exact=is_exact))]
        monkeypatch.setattr(
            "reldsl.learning.checks.guard.of_values",
            lambda _: SimpleNamespace(fits=fits, is_aided=False),
        )
        u = guard_for(8, rng).check(after_few_runs(Plane(3.0), 8, rng)).points
        # On the boundary, with two minor variables far out and the others at their medians.
        minor = np.sort(np.abs(u[:, 1:]), axis=1)
        return ((np.abs(TRUTH(u)) < 0.3) & (minor[:, -2] > 3) & (minor[:, -3] < 0.3)).sum()

    assert (flanks(False), flanks(True)) == (2, 0)


def test_the_guard_confirms_the_failures_that_are_foretold_and_again_when_pf_moves(rng):
    def confirmations(belief, since):
        new = belief.runs.u[since:]
        return ((belief.model.margin(new) <= 0) & (np.abs(new[:, 1:]).max(axis=1) < 3.2)).sum()

    guard = guard_for(6, rng)
    first = until_it_ends([guard.check], after_few_runs(Plane(3.0), 6, rng))[0]
    assert confirmations(first, 2) >= 2
    moved = with_population(replace(first, fitted=Plane(2.6)), rng)
    assert confirmations(until_it_ends([guard.check], moved)[0], len(first.runs)) >= 2


def test_in_a_plane_the_guard_leaves_no_room_for_an_island(rng):
    runs = until_it_ends([guard_for(2, rng).check], after_few_runs(Plane(3.0), 2, rng))[0].runs
    centres = rng.uniform(-3.8, 2.9, (3000, 2))
    centres = centres[np.linalg.norm(centres, axis=1) < 3.8]
    assert np.linalg.norm(centres[:, None] - runs.u, axis=2).min(axis=1).max() < 1.8


def test_a_lost_probe_is_followed_in_to_the_reach(rng):
    def refusing(u):
        return np.where(u[:, 1] < -4.2, np.nan, TRUTH(u))

    retry = LostProbes(guard_for(2, rng)).retry
    belief = belief_of(Plane(3.0), refusing, np.array([[0.0, -12.0]]), "guard")
    while isinstance(request := retry(belief), Request):
        belief = told(belief, refusing, request)
    assert belief.runs.u[:, 1] == pytest.approx([-12, -7.2, -4.32, -4])


def test_the_guard_runs_the_middle_of_a_dip_that_its_runs_show(rng):
    island = np.array([-1.0, 1.5])

    def dipped(u):
        return TRUTH(u) - 5 * np.exp(-((u - island) ** 2).sum(axis=1) / (2 * 0.7**2))

    grid = np.stack(np.meshgrid(*[np.linspace(-4.2, 4.2, 8)] * 2), axis=-1).reshape(-1, 2)
    rim = with_population(
        belief_of(Plane(3.0), dipped, grid[np.linalg.norm(grid - island, axis=1) > 0.8]), rng
    )
    guard = guard_for(2, rng)
    assert (rim.failed[:, 0] > 2.9).all()
    assert dipped(guard.check_within(rim, 3.8).points).min() < 0


def with_a_hidden_region(u):
    return np.minimum(TRUTH(u), 10 * (3.5 + u[:, 1]))


def far_shock(follower, monkeypatch, runs_left=np.inf):
    """A probe 9 deviations out fails, in a region that begins at 3.5. Returns the belief that follows."""
    monkeypatch.setattr("reldsl.learning.checks.far_runs.is_unexplained", lambda *_: True)
    belief = belief_of(Plane(3.0, 0.1), with_a_hidden_region, np.array([[0.0, -7, 4, -4]]), "guard")
    forecast = Forecast(belief.runs, *belief.model.predict(belief.runs.u))
    belief = replace(belief, forecasts=(forecast,), runs_left=runs_left)
    return until_it_ends([follower.follow_up], belief, with_a_hidden_region)[0]


def has_run_the_design_point(belief):
    return np.linalg.norm(belief.failed - [0, -3.5, 0, 0], axis=1).min() < 0.3


def test_a_far_run_that_fails_unforeseen_is_followed_to_its_design_point(monkeypatch, rng):
    assert has_run_the_design_point(far_shock(FarRuns(lambda: 4.0, rng), monkeypatch))


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_far_failure_that_was_only_bisected_is_still_owed_its_slope(is_stored, monkeypatch, rng):
    follower = FarRuns(lambda: 4.0, rng)
    belief = far_shock(follower, monkeypatch, runs_left=5)
    assert len(belief.runs) == 4 and not has_run_the_design_point(belief)
    # The bisection's own runs make the fit explain it.
    monkeypatch.setattr("reldsl.learning.checks.far_runs.is_unexplained", lambda *_: False)
    if is_stored:
        fit = SimpleNamespace(choice=SimpleNamespace(aid=None))
        model = SimpleNamespace(
            held_out_margins=lambda u, _: -np.ones(len(u)), fits=[SimpleNamespace(fitted=fit)]
        )
        monkeypatch.setattr("reldsl.learning.checks.far_runs.of_values", lambda _: model)
        follower = FarRuns(lambda: 4.0, rng)
        belief = replace(belief, forecasts=(), chosen_by=np.full(4, "stored", object))
    other = Request.by("learning", np.zeros((1, 4)))
    checks = [follower.follow_up, follower.note, partial(follower.settle, lambda _: other)]
    noted, answer = consult(checks, belief)
    assert noted.has_unfollowed_failure and answer is other
    belief = until_it_ends(checks, replace(belief, runs_left=20), with_a_hidden_region)[0]
    assert has_run_the_design_point(belief) and not belief.has_unfollowed_failure


@pytest.mark.parametrize(("foretold", "has_passed"), [(-30.0, True), (3.0, False)])
def test_probes_that_fail_unforeseen_do_not_vouch_for_each_other(
    foretold, has_passed, monkeypatch, rng
):
    monkeypatch.setattr("reldsl.learning.checks.guard.is_unexplained", lambda *_: False)
    monkeypatch.setattr("reldsl.learning.checks.guard.of_values", lambda model: model)
    monkeypatch.setattr(Guard, "has_looked", lambda *_: True)
    points = np.array([[0.0, -7, 4, -4], [0.0, -7, -4, 4]])
    belief = with_population(belief_of(Plane(3.0), with_a_hidden_region, points, "guard"), rng)
    forecast = Forecast(belief.runs, np.full(2, foretold), np.ones(2))
    assert guard_for(4, rng).has_passed(replace(belief, forecasts=(forecast,))) == has_passed


def test_one_of_several_probes_that_fail_unforeseen_is_followed_up(monkeypatch, rng):
    model = SimpleNamespace(
        is_aided=True,
        fits=[SimpleNamespace(fitted=SimpleNamespace(choice=SimpleNamespace(aid=None)))],
    )
    monkeypatch.setattr("reldsl.learning.checks.far_runs.of_values", lambda _: model)
    monkeypatch.setattr("reldsl.learning.checks.far_runs.is_unexplained", lambda *_: False)
    points = np.array([[0.0, -7, 4, -4], [0.0, -7, -4, 4]])
    belief = belief_of(Plane(3.0, 0.1), with_a_hidden_region, points, "guard")
    belief = replace(belief, forecasts=(Forecast(belief.runs, *belief.model.predict(points)),))
    belief = until_it_ends([FarRuns(lambda: 4.0, rng).follow_up], belief, with_a_hidden_region)[0]
    assert has_run_the_design_point(belief) and len(belief.runs) == 2 + 4 + 2


def test_probes_keep_out_of_known_failure_where_they_can(rng):
    def known(u):
        return 4 - u.sum(axis=1) / 12**0.5 - 0.25 * np.abs(u[:, :4]).sum(axis=1)

    planes, frame = Planes(np.full(12, np.inf), True, rng), PosteriorFrame.standard(12)
    blind, wary = (
        planes.probes(frame, np.zeros((1, 12)), 4.0, None, margin, may_fail=True)
        for margin in (None, known)
    )
    assert (known(blind) <= 0).mean() > 0.3 > (known(wary) <= 0).mean()
    assert not len(planes.untested(frame, wary, 4.0))


def test_for_curves_it_is_followed_to_the_boundary(monkeypatch, rng):
    monkeypatch.setattr("reldsl.learning.belief.Belief.has_curves", True)
    runs = far_shock(FarRuns(lambda: 4.0, rng), monkeypatch).runs[1:]
    assert len(runs) == 3 and np.abs(runs.u[:, 1] + 3.5).min() < 0.9


def test_active_consults_every_check_and_the_guard_before_the_audit(rng):
    box = black_box(reldsl.compile(f"{X12}limit g fails when X1 >= X2"))
    checks = active.recipe(box, active.Settings(), rng).checks()
    early, late = (
        [
            type(check.__self__).__name__
            for check in (getattr(check, "func", check) for check in own)
            if hasattr(check, "__self__")
        ]
        for own in (checks.before_learning, checks.before_stopping)
    )
    assert {"JumpTest", "LostProbes", "FarRuns", "UntestedPieces", "VerdictCheck"} <= {*early}
    assert {"PrecisionCheck", "CrashEdges", "NoiseTest", "FarRuns"} <= {*late}
    assert all(own[-1] == "Audit" and {"Guard", "UntriedValues"} <= {*own} for own in (early, late))


def audited(model, rng, target=0.1, **fields):
    audit = Audit([guard_for(2, rng).check], ErrorBudget(target), 1, rng)
    belief = replace(after_few_runs(model, 2, rng), **fields)
    return until_it_ends([audit.report, audit.before_stopping], belief)


@pytest.mark.parametrize("beta", [3.12, 2.9])
def test_the_audit_corrects_a_surrogate_that_is_not_to_be_trusted(beta, rng):
    belief, stop = audited(Plane(beta, 0.06, needs_audit=True), rng, target=0.06)
    estimate = stop.estimate
    assert estimate.status is Status.PRECISE and estimate.cov <= 0.06
    assert abs(estimate.pf / PF - 1) < 3 * estimate.cov < abs(ndtr(-beta) / PF - 1)
    assert np.log(estimate.interval[1] / estimate.interval[0]) >= 2 * 1.95 * estimate.cov
    assert [*dict.fromkeys(belief.chosen_by)] == ["learning", "guard", "audit"]


def test_an_audit_that_sees_no_error_still_takes_forty_draws(rng):
    _, stop = audited(Plane(3.0, 0.005, needs_audit=True), rng, target=0.3)
    assert stop.estimate.audit.draws == 40


def test_the_guard_has_the_last_word_after_an_audit(rng):
    """The audit finds ten times less than the first fit had, so a rarer region now matters."""
    guard = guard_for(2, rng)
    audit = Audit([guard.check], ErrorBudget(0.3), 1, rng)
    belief = after_few_runs(Plane(2.2, 0.4, needs_audit=True), 2, rng)
    while "audit" not in belief.chosen_by:
        belief = told(belief, TRUTH, consult([audit.report, audit.before_stopping], belief)[1])
    belief = with_population(replace(belief, fitted=Plane(3.0, 0.02, needs_audit=True)), rng)
    belief, _ = until_it_ends([audit.report, audit.before_stopping], belief)
    assert belief.chosen_by[-1] == "guard" and guard.reach > 3.7


def test_a_surrogate_may_not_stop_on_a_pf_that_its_audit_contradicts(rng):
    audit = Audit([guard_for(2, rng).check], ErrorBudget(0.05), 1, rng)
    checks = [audit.report, audit.before_stopping]
    belief = until_it_ends(checks, after_few_runs(Plane(3.0, 0.05, needs_audit=True), 2, rng))[0]
    right, wrong = (with_population(replace(belief, fitted=Plane(b)), rng) for b in (3.0, 3.3))
    assert isinstance(audit.before_stopping(right), Pass)
    assert not isinstance(audit.before_stopping(wrong), Pass)


def test_noise_calls_for_an_audit_however_sure_the_surrogate(rng):
    assert isinstance(audited(Plane(3.0, 0.005), rng)[1], Pass)
    assert audited(Plane(3.0, 0.005), rng, is_rough=True)[1].estimate.audit.is_result


def test_met_by_an_audit_rests_on_the_guard_and_leaves_room_for_the_unseen(rng):
    guard, by_audit = guard_for(2, rng), Estimate(PF, 0.02, (0.96 * PF, 1.04 * PF))
    check = VerdictCheck(
        guard._planes, [guard.check_within], lambda _: by_audit, Pass, 1, rng
    ).check
    target = Target(None, goal=Goal.VERDICT, required=(10 * PF,))
    belief, stop = until_it_ends(
        [check], replace(after_few_runs(Plane(3.0), 2, rng), target=target)
    )
    assert stop.estimate.status is Status.DECIDED and (belief.chosen_by == "guard").sum() >= 4
    assert 1.5 * PF < stop.estimate.interval[1] < 1.7 * PF


def test_an_interim_result_meets_nothing_before_the_guard_has_looked(rng):
    guard, hopeful = guard_for(2, rng), Estimate(PF, 0.02, (0.96 * PF, 1.04 * PF))
    target = Target(None, required=(10 * PF,))
    before = replace(after_few_runs(Plane(3.0), 2, rng), target=target, interim=hopeful)
    after = until_it_ends([guard.check], before)[0]
    early, late = (
        with_what_is_unchecked(guard._planes, guard, None, b).belief for b in (before, after)
    )
    assert early.interim.interval[1] > 10 * PF and late.interim is hopeful


@pytest.mark.parametrize("is_flat", [False, True])
def test_an_interim_result_meets_nothing_by_a_fit_to_plateaus(is_flat, monkeypatch, rng):
    model = SimpleNamespace(fits=[SimpleNamespace(is_mostly_flat=is_flat)])
    monkeypatch.setattr("reldsl.learning.checks.interim.of_values", lambda _: model)
    belief, guard = (
        after_few_runs(Plane(3.0, 0.01), 2, rng),
        SimpleNamespace(has_looked=lambda *_: True),
    )
    hopeful, target = Estimate(PF, 0.1, (PF / 2, 2 * PF)), replace(belief.target, required=(0.01,))
    belief = replace(belief, interim=hopeful, target=target)
    top = with_what_is_unchecked(None, guard, None, belief).belief.interim.interval[1]
    assert (top > 0.01) == is_flat


def test_a_resumed_audit_does_not_repeat_its_draws(rng):
    def first_round(belief):
        audit = Audit([guard.check], ErrorBudget(0.1), 1, np.random.default_rng(0))
        return audit.before_stopping(belief)

    guard = guard_for(2, rng)
    belief = until_it_ends([guard.check], after_few_runs(Plane(3, 0.05, needs_audit=True), 2, rng))[
        0
    ]
    first = first_round(belief)
    later = first_round(told(belief, TRUTH, first))
    assert set(later.parts) == {"audit"} and not np.isin(later.points, first.points).any()


@pytest.fixture
def solve_with(monkeypatch):
    """Solves 3 - X1 by `active`, with a fake in place of Kriging."""

    def solved(model_for, lines="", **keys):
        def recipe(*arguments, real=active.recipe, **options):
            return replace(real(*arguments, **options), surrogate=Fitter(model_for))

        with monkeypatch.context() as patch:
            patch.setattr(active, "run", partial(learn, recipe))
            model = bound(lambda X1, X2: 3 - X1, X12, "X1, X2", f"y <= 0\n{lines}")
            return model.solve(cache=False, **keys)

    return solved


def improving(runs):
    """It is too hopeful by one of its own deviations, which fall fast with the runs."""
    std = 0.5 * (7 / runs) ** 4
    return Plane(3 + std, std)


@pytest.mark.slow
def test_a_solve_that_is_cut_at_any_count_claims_no_more_than_it_knows(solve_with):
    whole = solve_with(improving, "require beta >= 3.05", target_cov=0.05)
    assert (
        whole.converged
        and whole.runs_by["learning"]
        and whole.requirements[0]["verdict"] == "not_met"
    )
    for budget in range(1, whole.calls):
        cut = solve_with(improving, "require beta >= 3.05", target_cov=0.05, max_calls=budget)
        assert (cut.calls, cut.stop_reason) == (budget, "max_calls")
        assert cut.interval[0] <= PF <= cut.interval[1] and cut.requirements[0]["verdict"] != "met"


def test_a_surrogate_is_not_believed_before_its_checks_are_done(solve_with):
    """It is sure of a pf that is half the true one."""
    result = solve_with(lambda _: Plane(3.2, 0.01), max_calls=8)
    assert result.pf < 0.55 * PF and result.interval[1] > PF


def test_learning_goes_on_until_the_surrogate_is_precise(solve_with):
    rough, sharp = (solve_with(improving, target_cov=target) for target in (0.1, 0.01))
    assert sharp.calls > rough.calls
    assert all(result.interval[0] <= PF <= result.interval[1] for result in (rough, sharp))


def test_not_met_rests_on_runs_that_fail_and_not_on_the_surrogate(solve_with):
    """The surrogate is sure of a β of 2, and the structure meets its requirement."""
    result = solve_with(lambda _: Plane(2.0, 0.05), "require beta >= 2.7", max_calls=15)
    assert result.runs_by["verdict"] and result.stop_reason == "max_calls"


def test_met_rests_on_the_guard_and_on_runs_in_the_band_and_leaves_room_for_the_unseen():
    lines = "y <= 0\nrequire beta >= 2"
    result = bound(lambda X1, X2: 3.5 - X1 + 0.4 * np.sin(2 * X2), X12, "X1, X2", lines).solve()
    assert (result.stop_reason, result.requirements[0]["verdict"]) == ("decided", "met")
    assert result.runs_by["guard"] >= 4 and result.runs_by["verdict"] >= 3
    assert result.interval[1] > ndtr(-2) / 20 > 3 * result.pf
