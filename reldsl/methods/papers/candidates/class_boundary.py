"""Points where a classifier's class probability is near one half, as in AGPC-IS."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from reldsl.estimates.estimate import Estimate
from reldsl.learning.acquisition import Candidates, CandidateSource
from reldsl.learning.belief import Belief
from reldsl.learning.estimators import weighted_failures
from reldsl.sampling.chains import conditional_sample, run_chains
from reldsl.sampling.designs import improved_hypercube
from reldsl.sampling.mixture import AdaptiveKernels
from reldsl.sampling.sample import Sample, Tally, log_interval, systematic
from reldsl.support.arrays import Array, central_differences, normal_density, squared_distances
from reldsl.surrogates.classical import ClassicalKriging, KrigingForm
from reldsl.surrogates.classifier import Classifier

# The half-width of the cube that the paper's figures show its samples in.
CUBE = 5.0
# ε of eq. 18, N_k of eq. 29, and N_L of step 2.
_BAND, _FAILURE_SAMPLES, _HELPER_POINTS = 0.01, 1500, 150
# N_CS, which the paper leaves open. More hardly changes the best of them.
_CANDIDATES = 500
# A final sample may grow to this many times its first size (step 5), which takes about a minute.
_MOST_GROWTH = 100
# Ours are fewer, since a batch needs their covariance, and have a class probability within about
# 0.1 of one half; or as near as the best few of the population.
_OUR_CANDIDATES, _OUR_BAND, _FEWEST_SEEDS = 150, 0.25, 5
# They start in that band already, so short chains of small steps spread them.
_CHAIN_LENGTH, _CHAIN_SCALE = 6, 0.2


@dataclass(frozen=True, kw_only=True)
class BoundaryPoints(Candidates):
    """`mean` and `std` are the latent function's, the second with the link's own variance."""

    # The length of the class probability's gradient.
    gradient: Array
    # The importance density of this iteration's pf, and its failing points out of `trials`.
    density: AdaptiveKernels | None = None
    failures: Sample | None = None
    trials: int = 0

    @property
    def off_half(self) -> Array:
        return np.abs(ndtr(self.mean / self.std) - 0.5)

    @property
    def distance(self) -> Array:
        """The distance to the nearest run (eq. 19)."""
        return np.sqrt(squared_distances(self.points, self.belief.taken).min(axis=1))


@dataclass(frozen=True)
class ClassBoundary(CandidateSource):
    """Steps 2 to 5 as published. They estimate pf at each iteration, for the stopping rule."""

    samples: int
    target_cov: float
    rng: np.random.Generator

    def draw(self, belief: Belief, last: BoundaryPoints | None) -> BoundaryPoints:
        classifier, dimension = _classifier(belief), belief.dimension

        def score(u: Array) -> Array:
            return np.divide(*classifier.latent(u))

        def off_band(u: Array) -> Array:
            return np.abs(score(u)) - ndtri(0.5 + _BAND)

        failed = conditional_sample(score, _FAILURE_SAMPLES, belief.failed, self.rng)
        density = AdaptiveKernels.fit(failed) if len(failed) else None
        failures = Sample(failed[:0], np.empty(0))
        if density is not None:
            failures = weighted_failures(classifier.margin, density, self.samples, self.rng)
        points = conditional_sample(off_band, _CANDIDATES, failed, self.rng)
        if not len(points):
            # The classifier has no boundary, although the runs have one somewhere.
            points = CUBE * self.rng.uniform(-1, 1, (_CANDIDATES, dimension))
        mean, std = classifier.latent(points)
        return BoundaryPoints(
            belief=belief,
            points=points,
            mean=mean,
            std=std,
            pf=float(failures.weights.sum() / self.samples),
            gradient=kriged_gradient(classifier, points, self.rng),
            density=density,
            failures=failures,
            trials=self.samples,
        )

    def estimate(self, points: BoundaryPoints) -> Estimate:
        """Eqs. 13 to 15, with more samples while the c.o.v. is above the target."""
        model, tally = points.belief.model, Tally()
        assert points.failures is not None
        tally.add(points.failures.weights, points.trials)
        while (
            points.density
            and tally.cov > self.target_cov
            and tally.count < _MOST_GROWTH * self.samples
        ):
            more = weighted_failures(model.margin, points.density, self.samples, self.rng)
            tally.add(more.weights, self.samples)
        pf = min(tally.mean, 1.0)
        interval = log_interval(pf, tally.cov) if pf else None
        return Estimate(pf, tally.cov, interval, failures=points.failures, surrogate=model)


def kriged_gradient(classifier: Classifier, u: Array, rng: np.random.Generator) -> Array:
    """Eq. 26: the class probability's gradient, from Kriging of the latent mean and variance."""
    design = CUBE * (2 * improved_hypercube(_HELPER_POINTS, u.shape[1], rng) - 1)
    mean, std = classifier.latent(design)
    helpers = [ClassicalKriging.fit(design, y, KrigingForm("gaussian")) for y in (mean, std**2)]
    mean, variance = helpers[0].mean(u), np.maximum(helpers[1].mean(u), classifier.noise)
    slopes = [central_differences(helper.mean, u).T for helper in helpers]
    change = (2 * slopes[0] * variance - mean * slopes[1]) / (2 * variance**1.5)
    return normal_density(mean / np.sqrt(variance)) * np.linalg.norm(change, axis=0)


@dataclass(frozen=True)
class TrackedBoundary(CandidateSource):
    """Ours: chains from the tracked population, and the classifier's exact gradient."""

    rng: np.random.Generator

    def draw(self, belief: Belief, last: BoundaryPoints | None) -> BoundaryPoints:
        classifier, uncertain = _classifier(belief), belief.population.uncertain

        def off_boundary(u: Array) -> Array:
            return np.abs(np.divide(*classifier.predict(u)))

        offsets = np.abs(uncertain.mean) / uncertain.std
        band = max(_OUR_BAND, float(np.sort(offsets)[:_FEWEST_SEEDS].max()))
        seeds = systematic(uncertain.weights * (offsets <= band), _OUR_CANDIDATES, self.rng)
        start = uncertain.points[seeds], offsets[seeds]
        points = run_chains(
            off_boundary, band, *start, _CHAIN_LENGTH, self.rng, _CHAIN_SCALE
        ).points[-1]
        gradient = np.linalg.norm(classifier.probability_gradient(points), axis=1)
        return BoundaryPoints.at(belief, points, pf=belief.population.pf, gradient=gradient)


def _classifier(belief: Belief) -> Classifier:
    assert isinstance(belief.model, Classifier)
    return belief.model
