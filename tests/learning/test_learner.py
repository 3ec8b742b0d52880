"""The learner, driven by hand: targets, pending points and new parts."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import X12, assert_hits, black_box
from scipy import integrate, stats
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import reldsl
from reldsl.estimates.estimate import answer_of
from reldsl.learning.acquisition import Pointwise
from reldsl.learning.driving import learn
from reldsl.learning.learner import Learner
from reldsl.learning.stopping_rules import StoppingRule
from reldsl.methods import active, engine
from reldsl.methods.papers import ak_mcs
from reldsl.problem.query import Query, Target
from reldsl.responses.black_box import BlackBox
from reldsl.responses.budget import RunBudget
from reldsl.responses.new_runs import make_runs
from reldsl.responses.responses import Formula
from reldsl.responses.simulated import Simulated
from reldsl.simulators.resources import Resources, open_runners
from reldsl.support.interrupts import Interrupt

WAVE = "X1 + 0.5 * sin(1.5 * X2)"
MODEL = f"{X12}limit g fails when {WAVE} >= 3"


def beyond(level):
    return integrate.quad(lambda t: stats.norm.pdf(t) * ndtr(0.5 * np.sin(1.5 * t) - level), -9, 9)[
        0
    ]


def learner_for(box, recipe, *margins):
    return Learner(recipe, box, [Target(m) for m in margins or [box.responses.problem.margin]])


def answer(learner, box, request):
    learner.tell(request, make_runs(box, request.points))


def finish(learner, box):
    while len(request := learner.ask()):
        answer(learner, box, request)
    return learner.estimates


@pytest.fixture
def box():
    return black_box(reldsl.compile(MODEL))


def test_a_new_learning_function_is_a_short_recipe(rng):
    def likely_wrong(candidates):
        wrong = ndtr(-np.abs(candidates.mean) / candidates.std)
        return wrong * candidates.std * np.exp(-(candidates.points**2).sum(axis=1) / 2)

    def recipe(box, settings, rng):
        return replace(active.recipe(box, settings, rng), learning_function=Pointwise(likely_wrong))

    responses = Formula(reldsl.compile(MODEL)._compiled.problem, RunBudget(100))
    estimate = answer_of(
        learn(recipe, Query(responses.problem), responses, active.Settings(trend="constant"), rng)
    )
    assert_hits(estimate, beyond(3))
    assert responses.budget.runs_by["learning"] >= 3


@pytest.mark.slow
def test_several_events_share_one_surrogate_and_its_runs(rng):
    limits = "limit a fails when y >= 2.5\nlimit b fails when y >= 3\nlimit c fails when y <= -3.5"
    text = f"{X12}simulator s {{ inputs = [X1, X2], outputs = [y] }}\n{limits}"
    model = reldsl.compile(text, simulators={"s": lambda X1, X2: X1 + 0.5 * np.sin(1.5 * X2)})
    problem = model._compiled.problem

    def solved(*margins):
        with open_runners(problem, Resources(None, None, None, Interrupt()), None) as runners:
            box = BlackBox(Simulated(problem, runners, RunBudget()))
            learner = learner_for(box, active.recipe(box, active.Settings(), rng), *margins)
            return finish(learner, box), learner.run_count

    estimates, together = solved(*problem.limits.values())
    for estimate, level in zip(estimates, (2.5, 3, 3.5), strict=True):
        assert_hits(estimate, beyond(level))
        assert estimate.surrogate.fits is estimates[0].surrogate.fits
        assert list(estimate.learning.description) == ["y"]
    assert together < 0.7 * sum(solved(margin)[1] for margin in problem.limits.values())


@pytest.mark.slow
def test_a_method_as_published_serves_several_events_too(rng):
    box = black_box(
        reldsl.compile(f"{X12}limit a fails when {WAVE} >= 2\nlimit b fails when X2 >= 2.2")
    )
    recipe = ak_mcs.published(box, ak_mcs.Published(), rng)
    first, second = finish(learner_for(box, recipe, *box.responses.problem.limits.values()), box)
    assert_hits(first, beyond(2))
    assert_hits(second, ndtr(-2.2))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["active", "ak_mcs", "cfak_mcs", "agpc_is"])
def test_runs_may_come_back_late_and_in_any_order(box, method, rng):
    module = engine(method)
    recipe = (module.recipe if method == "active" else module.enhanced)(
        box, module.Settings(target_cov=0.06), rng
    )
    learner, in_flight, asked = learner_for(box, recipe), [], []
    while True:
        while len(in_flight) < 4 and len(request := learner.ask()):
            in_flight += [request[row : row + 1] for row in range(len(request))]
            asked += list(map(tuple, request.points))
        assert learner.is_finished == (not in_flight)
        if not in_flight:
            break
        answer(learner, box, in_flight.pop(rng.integers(len(in_flight))))
    assert_hits(learner.estimates[0], beyond(3))
    assert len(set(asked)) == len(asked) < (250 if method == "agpc_is" else 150)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["ak_mcs", "ktimser"])
def test_asking_twice_gives_the_batch_of_two(box, method):
    """A pending point counts just as an earlier point of the same batch does."""

    def next_points(batch, asks):
        module, rng = engine(method), np.random.default_rng(0)
        recipe = module.published(box, module.Published(samples=1000), rng)
        learner = learner_for(
            box, replace(recipe, batch=replace(recipe.batch, most=batch, least_gain=0))
        )
        for budget in (np.inf, 1, 1, 1, 1):
            answer(learner, box, learner.ask(budget))
        return np.concatenate([learner.ask().points for _ in range(asks)])

    apart = next_points(batch=1, asks=2)
    assert apart == pytest.approx(next_points(batch=2, asks=1))
    assert cdist(apart, apart)[0, 1] > 0.3


def test_the_budget_counts_pending_points(box, rng):
    learner = learner_for(box, active.recipe(box, active.Settings(), rng))
    assert [len(learner.ask(budget)) for budget in (3, 3, 5, 100, 100)] == [3, 0, 2, 2, 0]


def test_a_run_that_was_not_asked_for_is_refused(box, rng):
    learner = learner_for(box, active.recipe(box, active.Settings(), rng))
    answer(learner, box, request := learner.ask())
    with pytest.raises(ValueError, match="pending"):
        answer(learner, box, request)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ak_pdem", "ak_mcs", "rasa", "ktimser", "cfak_mcs", "agpc_is"])
def test_consulting_a_stopping_rule_changes_nothing(box, method):
    def points(times):
        module = engine(method)
        recipe = module.enhanced(box, module.Settings(), np.random.default_rng(0))
        rule = recipe.stopping_rule
        often = replace(rule, measure=lambda c: [rule.measure(c) for _ in range(times)][-1])
        learner = learner_for(box, replace(recipe, stopping_rule=often))
        while len(request := learner.ask(22 - learner.run_count)):
            answer(learner, box, request)
        return learner.estimates[0].learning.evaluated[0]

    assert (points(1) == points(3)).all()


def test_the_guard_does_not_probe_again_where_a_probe_is_pending(rng):
    box = black_box(
        reldsl.compile("x[8] ~ Normal(mean = 0, std = 1)\nlimit g fails when sum(x) >= 8")
    )
    learner = learner_for(box, active.recipe(box, active.Settings(), rng))
    while "guard" not in (request := learner.ask()).parts:
        answer(learner, box, request)
    assert len(request) >= 8
    assert len(learner.ask()) <= 2


def test_asking_again_is_no_further_iteration_for_a_stopping_rule(box, rng):
    counts = []
    rule = StoppingRule(lambda candidates: 0, lambda measures: counts.append(len(measures)))
    recipe = replace(ak_mcs.published(box, ak_mcs.Published(samples=1000), rng), stopping_rule=rule)
    learner = learner_for(box, recipe)
    answer(learner, box, learner.ask())
    answer(learner, box, learner.ask() + learner.ask())
    learner.ask()
    assert counts == [1, 1, 2]
