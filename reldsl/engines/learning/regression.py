"""The learning loop on Kriging, which hands over to the classifier when regression cannot work."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from reldsl.engines import agpc_is
from reldsl.engines.learning.jumps import JumpTest
from reldsl.engines.learning.loop import Loop
from reldsl.engines.learning.start import first_runs
from reldsl.engines.learning.strategy import LearningSettings, Strategy
from reldsl.engines.learning.survey import Survey
from reldsl.engines.settings import key, one_of
from reldsl.estimates.estimate import Estimate
from reldsl.evaluation.black_box.box import BlackBox
from reldsl.evaluation.black_box.runs import Runs
from reldsl.evaluation.evaluator import Evaluator
from reldsl.numerics.arrays import Array
from reldsl.numerics.distances import squared_norms
from reldsl.sampling.designs import stencil_around
from reldsl.surrogates.features import Features
from reldsl.surrogates.kernels import KERNELS
from reldsl.surrogates.margin import KrigingFitter, KrigingMargin

# Parts of target_cov. Even `paper` has a floor: Kriging's nugget can put its rule out of reach.
_WAIVED_BELOW = {"early": 0.7, "paper": 0.05}
_RECENT = 10
_MAX_STENCILS = 12
_STENCIL_STEP = 0.4


@dataclass(frozen=True)
class KrigingSettings(LearningSettings):
    kernel: str = key("auto", one_of("auto", *KERNELS))
    trend: str = key("auto", one_of("auto", "constant", "linear", "quadratic"))


@dataclass(frozen=True)
class PaperSettings(KrigingSettings):
    stop: str = key("early", one_of("early", "paper"))


class PaperStrategy(Strategy):
    """A published stopping rule, which `stop = early` waives once pf is known well enough."""

    settings: PaperSettings

    def is_content(self, survey: Survey, runs: Runs) -> bool:
        is_met = self.meets_rule(survey, runs)
        return is_met or self.may_stop_early(survey)

    def may_stop_early(self, survey: Survey) -> bool:
        return survey.surrogate_cov <= _WAIVED_BELOW[self.settings.stop] * self.settings.target_cov

    def meets_rule(self, survey: Survey, runs: Runs) -> bool:
        return True


def learn_with_kriging(
    evaluator: Evaluator, settings: KrigingSettings, strategy: Strategy, rng: np.random.Generator
) -> Iterator[Estimate]:
    box = BlackBox(evaluator)
    features = Features(box)
    loop = Loop(box, first_runs(box, features, settings.reuse, rng), rng)
    learner = _Regression(KrigingFitter(box, features, settings.kernel, settings.trend, rng), rng)
    if obstacle := (yield from loop.learn(learner, strategy)):
        # Labels carry far less than values, so a target left at its default becomes the classifier's.
        is_default = settings.target_cov == type(settings).target_cov
        target = agpc_is.Settings.target_cov if is_default else settings.target_cov
        labels_only = agpc_is.Settings(target_cov=target, batch=settings.batch)
        for estimate in agpc_is.learn(loop, labels_only, rng):
            yield replace(estimate, handover=("agpc_is", obstacle))


class _Regression:
    sees_values = True

    def __init__(self, fitter: KrigingFitter, rng: np.random.Generator) -> None:
        self._fitter, self._rng, self._stencils = fitter, rng, 0
        self._model: KrigingMargin | None = None
        self._surprises: list[float] = []
        self._aimed = 0
        self._jumps, self._wanted = JumpTest(), np.empty(0)

    def fit(self, runs: Runs, review: bool) -> KrigingMargin | None:
        # New runs are the only true test of the variance: the fit had not seen them.
        recent = np.minimum(np.abs(self._surprises[-_RECENT:] or [0.0]), 4.0)
        self._model = self._fitter.fit(runs, max(1.0, float(np.sqrt(np.mean(recent**2)))), review)
        return self._model

    def note(self, new: Runs, mean: Array, std: Array) -> Array:
        is_aimed = np.isfinite(new.margins) & (np.abs(mean) < 3 * std)
        self._surprises += ((new.margins - mean) / std)[is_aimed].tolist()
        self._aimed += int(is_aimed.sum())
        return np.isfinite(new.margins) & (np.abs(new.margins - mean) > 4 * std)

    def obstacle(self, runs: Runs) -> str:
        known = runs.labelled
        valued, crashed = known[np.isfinite(known.margins)], known[np.isinf(known.margins)]
        if len(crashed):
            foretold = self._model.margin(crashed.u) if self._model else -crashed.margins
            is_unexpected = (foretold <= 0) != (crashed.margins <= 0)
            if is_unexpected.any() or len(crashed) > 5 + len(valued) / 3:
                return "runs without a value decide part of the failure region"
        if (
            len(np.unique(valued.outputs, axis=0)) == 2
            and len(set(valued.margins <= 0)) == 2
            and len(valued) > 5
        ):
            return "the response takes only two values"
        self._wanted = self._jumps.next_point(valued, self._aimed)
        return "the response jumps at the failure boundary" if self._jumps.has_jump else ""

    def wanted(self, runs: Runs) -> Array:
        end = self._fitter.untested_piece
        if len(self._wanted) or end is None or self._stencils >= _MAX_STENCILS:
            return self._wanted
        # Runs chosen for pf seldom land on a piece that is barely known; runs beside its own do.
        centre, count = runs.u[end[0]], min(end[1], runs.u.shape[1])
        if not np.isfinite(centre).all():
            return self._wanted
        self._stencils += 1
        return stencil_around(centre, _STENCIL_STEP, self._rng)[:count]

    def is_suspect(self, runs: Runs, point: Array) -> bool:
        row = int(np.nanargmin(squared_norms(runs.u - point)))
        foretold, margin = self._fitter.held_out_margin(point, row), runs.margins[row]
        spread = np.std(runs.margins[np.isfinite(runs.margins)])
        return bool(foretold - margin > (spread if foretold <= 0 else 0.1 * spread))
