"""Each recipe picks by its own learning function, and stops by its own rule.

A good pf cannot show that: our safeguards get there whatever is picked. So a referee follows each
solve, and works out every pick and every verdict for itself from the candidates.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from helpers import X12, black_box
from scipy.spatial.distance import cdist
from scipy.special import ndtr
from scipy.stats import norm

import reldsl
from reldsl.learning.acquisition import Pointwise
from reldsl.learning.learner import Learner
from reldsl.learning.stopping_rules import StoppingRule
from reldsl.methods import engine
from reldsl.problem.query import Target
from reldsl.responses.new_runs import make_runs

MODEL = f"{X12}limit g fails when 2.4 - X1 + 0.4 * sin(2 * X2 + X1) - 0.5 * abs(X2 - 0.5)^1.5 <= 0"


def u(c):
    return np.abs(c.mean) / c.std


def spread(c):
    return c.belief.population.response_spread


def fresh(c):
    return cdist(c.points, c.belief.asked).min(axis=1) > 0


def entropy(c, unit=1):
    z = (c.mean - c.std) / c.std
    return (np.log(np.sqrt(2 * np.pi) * c.std / unit) + 0.5) * (1 - ndtr(z)) + z * norm.pdf(z) / 2


def open_entropy(c):
    wrong = c.weights * ndtr(-u(c))
    is_open = (u(c) < 2) & (wrong > 0.3 * wrong[u(c) < 2].sum() / max((u(c) < 2).sum(), 1))
    return np.where(is_open, entropy(c, 0.1 * spread(c)), -1e3 - u(c))


def twice(score):
    return lambda seen: len(seen) > 1 and all(score(c)[fresh(c)].max() <= 0.01 for c in seen[-2:])


def swarm_objective(c, offset, penalty):
    radius = np.linalg.norm(c.points, axis=1)
    crowded = cdist(c.points, c.belief.runs.u).min(axis=1) < np.where(
        radius <= 1, 0.5, 0.5 / radius
    )
    beyond = np.maximum(radius - c.inner, 0) + np.maximum(radius - c.outer, 0)
    return np.abs(np.abs(c.mean) - offset) / c.std + penalty * beyond + 2 * crowded


def paper_swarm(c):
    radii = np.linalg.norm(c.belief.runs.u, axis=1)
    assert c.inner == pytest.approx(min(radii[6:].max() if len(radii) > 6 else radii.mean(), 4.3))
    return swarm_objective(c, 1e-3, np.ptp(c.belief.runs.margins) / 4)


def our_swarm(c):
    return swarm_objective(c, np.minimum(1e-3 * spread(c), c.std), 1)


def chances(c):
    return ndtr((c.threshold - c.mean) / c.std)


def gamma(c):
    return np.sqrt(chances(c) @ (1 - chances(c))) / chances(c).sum()


def gains(c, weights):
    covariance = c.belief.model.joint(c.points, 0, None)[0]
    return weights @ covariance**2 / covariance.diagonal()


def paper_weights(c):
    return len(c.points) * c.weights**2 * ndtr((c.interest_boundary(50) - c.mean) / c.std)


def paper_hybrid(seen):
    c, ratios = seen[-1], [paper_weights(c) @ c.std**2 / c.pf for c in seen if c.pf]
    band = c.weights @ np.subtract(
        *(c.equation.failing_parts(c.mean + k * c.std) for k in (-1.96, 1.96))
    )
    return c.pf > 0 and ratios[-1] <= min(1e-3, 1e-2 * max(ratios)) and band <= 0.01 * c.pf


def our_weights(c):
    return 2 * c.weights * ndtr(-u(c))


def our_hybrid(seen):
    c, population = seen[-1], seen[-1].belief.population
    band = population.weights[u(population) <= 1.96].sum() / c.pf
    return band <= 0.3 and our_weights(c) @ c.std**2 / spread(c) ** 2 / c.pf <= 0.02


def merit(c, floor=0):
    off, gap = np.abs(ndtr(c.mean / c.std) - 0.5), cdist(c.points, c.belief.runs.u).min(axis=1)
    factors = off.max() - off, c.gradient.max() - c.gradient, gap - gap.min()
    return np.prod([factor / factor.max() + floor for factor in factors], axis=0)


def paper_stable(seen):
    last = np.array([c.pf for c in seen[-3:]])
    return len(last) == 3 and np.abs(last - last.mean()).max() <= 0.1 * last.mean()


def our_stable(seen):
    before = [i for i, c in enumerate(seen) if len(c.belief.runs) <= len(seen[-1].belief.runs) - 9]
    window = seen[before[-1] :] if before else []
    mean = np.mean([c.pf for c in window or seen])
    drifts = [abs(c.pf / mean - 1) - 2 * c.belief.population.sampling_cov for c in window]
    return bool(window) and max(drifts) <= 0.05


def variance_of_pf(c):
    correlation, near = c.covariance / np.outer(c.std, c.std), c.weights * norm.pdf(u(c))
    terms = np.array([(near @ correlation) ** 2, near @ correlation**2]) / correlation.diagonal()
    return (terms / terms.max(axis=1, keepdims=True)).sum(axis=0)


def is_sure(seen):
    return u(seen[-1])[fresh(seen[-1])].min() >= 2


def paper_pie(c):
    return np.abs(entropy(c))


def dynamic(c):
    return chances(c) * (1 - chances(c))


SMALL, PLAIN = {"samples": 300}, {"trend": "constant", "target_cov": 0.05}
# By engine and recipe: solver keys, the learning function, and the stopping rule.
RECIPES = {
    "ak_mcs.published": ({}, lambda c: -u(c), lambda seen: is_sure(seen) and seen[-1].pf > 0),
    "ak_mcs.enhanced": (PLAIN, lambda c: -u(c), is_sure),
    "cfak_mcs.published": (
        {},
        lambda c: -paper_swarm(c),
        lambda seen: u(seen[-1])[paper_swarm(seen[-1]).argmin()] >= 2 and seen[-1].inner == 4.3,
    ),
    "cfak_mcs.enhanced": (
        PLAIN,
        lambda c: -our_swarm(c),
        lambda seen: our_swarm(seen[-1]).min() >= 2,
    ),
    "rasa.published": ({"target_cov": 0.1}, dynamic, lambda seen: gamma(seen[-1]) <= 0.005),
    "rasa.enhanced": (
        PLAIN,
        dynamic,
        lambda seen: gamma(seen[-1]) <= (0.02 if seen[-1].threshold > 0 else 0.005),
    ),
    "ak_pdem.published": (SMALL, paper_pie, twice(paper_pie)),
    "ak_pdem.enhanced": (PLAIN, open_entropy, twice(open_entropy)),
    "ak_pdemi.published": ({**SMALL, "stability": 0.05}, paper_pie, twice(paper_pie)),
    "ak_pdemi.enhanced": (PLAIN, open_entropy, twice(open_entropy)),
    "ktimser.published": (
        {**SMALL, "batch": 2},
        lambda c: gains(c, paper_weights(c)),
        paper_hybrid,
    ),
    "ktimser.enhanced": (PLAIN, lambda c: gains(c, our_weights(c)), our_hybrid),
    "agpc_is.published": ({"samples": 2000, "window": 3, "stability": 0.1}, merit, paper_stable),
    "agpc_is.enhanced": ({"target_cov": 0.15}, lambda c: merit(c, 1e-3), our_stable),
    "active.recipe": (
        {"trend": "constant"},
        variance_of_pf,
        lambda seen: seen[-1].belief.population.surrogate_cov <= 0.02 * np.sqrt(1 - 1 / 16 - 1 / 4),
    ),
}


@dataclass
class Referee:
    """Stands in for a recipe's candidate source and learning function, and passes each call on."""

    recipe: object
    score: object
    rule: object
    seen: list = field(default_factory=list)
    picks: int = 0

    def __repr__(self):
        # pytest prints whatever a failed assertion names, and all that was seen takes seconds.
        return f"Referee(picks={self.picks})"

    @property
    def may_stop(self):
        return self.rule(self.seen)

    def draw(self, belief, last):
        self.seen.append(self.recipe.candidates.draw(belief, last))
        return self.seen[-1]

    def refine(self, candidates):
        assert self.may_stop, "stopped too soon"
        if refined := self.recipe.candidates.refine(candidates):
            self.seen.append(refined)
        return refined

    def choose(self, candidates, batch):
        assert not self.may_stop, "went on too long"
        points, scores = (
            self.recipe.learning_function.choose(candidates, batch),
            self.score(candidates),
        )
        own = scores[(candidates.points == points[0]).all(axis=1)][0]
        assert own == pytest.approx(scores[fresh(candidates)].max(), rel=1e-6), (
            "picked another point"
        )
        self.picks += 1
        return points


def refereed(name, changes=(), **swapped):
    (method, variant), (keys, score, rule) = name.split("."), RECIPES[name]
    module, box = engine(method), black_box(reldsl.compile(MODEL))
    settings = (module.Published if variant == "published" else module.Settings)(
        **keys | dict(changes)
    )
    recipe = replace(getattr(module, variant)(box, settings, np.random.default_rng(0)), **swapped)
    referee = Referee(recipe, score, rule)
    recipe = replace(
        recipe, candidates=referee, learning_function=referee, waiver=lambda belief: False
    )
    learner = Learner(recipe, box, [Target(box.responses.problem.margin)])
    while len(request := learner.ask(300 - learner.run_count)):
        learner.tell(request, make_runs(box, request.points))
    assert learner.is_finished
    # An audit may follow the rule, and then it is what ends the solve.
    assert learner.estimates[0].learning.is_rule_met or learner.estimates[0].surrogate.needs_audit
    return referee


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_follows_its_equations(name):
    referee = refereed(name)
    assert referee.picks >= 2 and (referee.may_stop or name == "agpc_is.enhanced")


@pytest.mark.parametrize("name", RECIPES)
def test_a_random_pick_is_noticed(name, rng):
    with pytest.raises(AssertionError, match="picked another point"):
        refereed(name, learning_function=Pointwise(lambda c: rng.random(len(c.points))))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", RECIPES)
def test_a_rule_that_always_holds_is_noticed(name):
    # At a loose target the classifier's audit takes over before its rule could hold.
    changes = {"target_cov": 0.01} if name == "agpc_is.enhanced" else {}
    with pytest.raises(AssertionError, match="stopped too soon"):
        refereed(name, changes, stopping_rule=StoppingRule(lambda candidates: True))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ak_mcs.published", "active.recipe"])
def test_a_rule_that_never_holds_is_noticed(name):
    """That the referee's own rule comes to hold in every recipe is shown with its equations."""
    with pytest.raises(AssertionError, match="went on too long"):
        refereed(name, stopping_rule=StoppingRule(lambda candidates: False))


@pytest.mark.slow
def test_ak_pdemi_as_published_runs_enriched_points_and_takes_pf_from_the_equation():
    seen = refereed("ak_pdemi.published", {"stability": 0.01}).seen
    last = seen[-1]
    added = np.diff(np.unique([len(c.points) for c in seen]))
    assert len(added) >= 2 and (added >= 10).all()
    assert not fresh(last)[300:].all()
    # The region of enrichment reaches into the safe side, and the loop ends as soon as pf is stable.
    assert 0.2 < (last.mean[300:] > 0).mean() < 0.9
    is_stable = np.abs(np.diff([*last.earlier, last.pf])) <= 0.01 * np.array(last.earlier)
    assert np.flatnonzero(is_stable[1:] & is_stable[:-1]).tolist() == [len(is_stable) - 2]
    assert last.pf == pytest.approx(last.weights @ last.equation.failing_parts(last.mean))
    assert last.pf != pytest.approx(last.weights @ (last.mean <= 0), rel=1e-3)


@pytest.mark.slow
def test_each_of_rasas_subsets_starts_from_the_first_design():
    subsets = [c for c in refereed("rasa.published").seen if len(c.above) == 1]
    assert len(subsets[0].belief.runs) > 50 == subsets[0].belief.model.kriging.count
    assert (
        subsets[0].above[0].model.margin(subsets[0].points) <= subsets[0].above[0].threshold
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(("capacity", "changes_p0"), [(60_000, False), (5000, True)])
def test_rasa_changes_its_subsets_size_and_at_the_capacity_p0(capacity, changes_p0):
    last = refereed("rasa.published", {"target_cov": 0.036, "capacity": capacity}).seen[-1]
    assert (len(last.points) > 5000, last.p0 > 0.1) == (not changes_p0, changes_p0)
    assert np.sqrt(((1 - last.shares) / last.shares).sum() / len(last.points)) < 0.038


def test_an_adaptive_batch_of_ktimser_ends_with_its_first_small_gain():
    referee = refereed("ktimser.published", {"batch": "adaptive"})
    c = referee.seen[1]
    covariance, weights, gained = c.belief.model.joint(c.points, 0, None)[0], paper_weights(c), []
    for point in referee.recipe.learning_function.choose(c, referee.recipe.batch):
        row = cdist([point], c.points).argmin()
        fall = np.outer(covariance[row], covariance[row]) / covariance[row, row]
        gained.append(weights @ fall.diagonal())
        covariance = covariance - fall
    assert gained[-1] <= 0.2 * gained[0] < gained[-2]


@pytest.mark.slow
def test_cfak_mcs_does_not_stop_before_its_radius_has_grown():
    referee = refereed("cfak_mcs.published")
    last, rule = referee.seen[-1], referee.recipe.stopping_rule
    assert rule.measure(last)
    assert not rule.measure(replace(last, inner=4.29))
