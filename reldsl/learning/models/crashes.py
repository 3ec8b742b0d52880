"""Values where a simulator gives them, and a classifier of where it gives none."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from reldsl.learning.belief import Belief, Forecast
from reldsl.learning.models.composed import ComposedMargin, OutputPrediction
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.population import Population
from reldsl.learning.recipe import SurrogateFitter
from reldsl.problem.graph import Node
from reldsl.problem.query import Target
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Evaluated
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.classifier import Classifier, PropagationFitter
from reldsl.surrogates.gaussian import MarginModel

# The two functions are given the same size at so many points, of this many times the usual spread.
_UNIT_POINTS, _WIDE = 200, 2.0


@dataclass(frozen=True)
class WithCrashes:
    """The least of two margins if a crash counts as a failure, and the greatest if as safe."""

    inner: "ComposedMargin | WithCrashes"
    classifier: Classifier
    # 1 for the least, -1 for the greatest.
    sign: float
    # Puts the classifier's latent function in the margin's units.
    unit: float
    resolution: float = np.inf
    needs_audit: bool = True

    def of_margin(self, margin: Node, box: BlackBox | None = None) -> "WithCrashes | None":
        inner = self.inner.of_margin(margin, box)
        if inner is None:
            return None
        return replace(self, inner=inner, classifier=_seen_by(self.classifier, inner))

    def given(self, approximations: Array) -> "WithCrashes":
        return replace(self, inner=self.inner.given(approximations))

    def margin(self, u: Array) -> Array:
        return self._combined(self.inner.margin(u), self.classifier.margin(u))

    def predict(self, u: Array) -> tuple[Array, Array]:
        return self._deciding(u)[1:]

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        by_crash = self._deciding(u)[0]
        (of_values, values), (of_crashes, latent) = (
            model.joint(u, draws, rng) for model in (self.inner, self.classifier)
        )
        covariance = of_values * np.outer(~by_crash, ~by_crash)
        covariance += self.unit**2 * of_crashes * np.outer(by_crash, by_crash)
        return covariance, self._combined(values, latent)

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        return self.inner.predict_nodes(u, nodes)

    def at(self, u: Array) -> "CrashPrediction":
        return CrashPrediction(self, self.inner.at(u), u)

    def evaluated(self, u: Array) -> Evaluated:
        return self.at(u).evaluated()

    def _combined(self, values: Array, latent: Array) -> Array:
        return self.sign * np.minimum(self.sign * values, self.sign * self.unit * latent)

    def _deciding(self, u: Array) -> tuple[Array, Array, Array]:
        """Whether the classifier is the likelier to decide, and the mean and std of what is."""
        (mean, std), (latent, spread) = self.inner.predict(u), self.classifier.predict(u)
        by_crash = self.sign * latent / spread < self.sign * mean / std
        chosen = np.where(by_crash, self.unit * np.array([latent, spread]), [mean, std])
        return by_crash, chosen[0], chosen[1]


@dataclass(frozen=True)
class CrashPrediction:
    """Each list has the entries of the inner prediction, and then one for the classifier."""

    model: WithCrashes
    inner: "OutputPrediction | CrashPrediction"
    u: Array

    def evaluated(self, errors: Sequence[Array] = ()) -> Evaluated:
        model, inner = self.model, self.inner.evaluated(errors[:-1])
        latent = (model.classifier.margin(self.u) + (errors[-1] if errors else 0.0)).ravel()
        verdict = np.where(model.sign * latent < 0, model.unit * latent, inner.verdict)
        return replace(inner, verdict=verdict)

    def deviations(self) -> list[Array]:
        return [*self.inner.deviations(), self.model.classifier.predict(self.u)[1]]

    def covariances(self) -> list[Array]:
        latent = self.model.classifier.joint(self.u, 0, np.random.default_rng(0))[0]
        return [*self.inner.covariances(), latent]


def of_values(model: MarginModel | None) -> ComposedMargin | None:
    while isinstance(model, WithCrashes):
        model = model.inner
    return model if isinstance(model, ComposedMargin) else None


def log_supports(population: Population, runs: Runs) -> Array:
    """The logarithm of the factor by which the evidence weighs each run; NaN if that is not known."""
    reader, model, logs = population.reader, of_values(population.model), np.full(len(runs), np.nan)
    is_known = np.asarray(np.isfinite(runs.u).all(axis=1))
    if not reader.observes_runs:
        logs[is_known] = reader.at(runs.u[is_known]).log_support if is_known.any() else 0.0
    elif model and (is_known := is_known & np.isfinite(runs.outputs).all(axis=1)).any():
        logs[is_known] = reader.of(model.box.evaluated(runs[is_known])).log_support
    return logs


def _seen_by(classifier: Classifier, model: "ComposedMargin | WithCrashes") -> Classifier:
    """The classifier is of the simulator's inputs, which each design reaches from other points."""
    values = of_values(model)
    assert values is not None
    return replace(classifier, view=values.fitted_features)


class KrigingWithCrashes(SurrogateFitter):
    def __init__(self, kriging: OutputKriging, box: BlackBox, features: Features) -> None:
        self._kriging, self._box, self._features = kriging, box, features
        self._fitters: dict[tuple[Target, float], PropagationFitter] = defaultdict(
            lambda: PropagationFitter(int(features.is_fitted.sum()))
        )

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        models = map(of_values, self._kriging.fit(beliefs, review))
        return [
            m and self._with_crashes(m, b, review) for m, b in zip(models, beliefs, strict=True)
        ]

    def _with_crashes(self, values: ComposedMargin, belief: Belief, review: bool) -> MarginModel:
        model: ComposedMargin | WithCrashes = values
        runs, crashes = belief.runs, self._box.crash_margins(belief.runs)
        is_known = (crashes != 0) | np.isfinite(runs.outputs).all(axis=1)
        is_known &= np.isfinite(runs.inputs).all(axis=1)
        x = self._features.of_inputs(runs.inputs[is_known], "normal")[:, self._features.is_fitted]
        u = _WIDE * np.random.default_rng(0).standard_normal((_UNIT_POINTS, belief.dimension))
        for sign in (-1.0, 1.0):
            if (has_crashed := crashes[is_known] == -sign * np.inf).any():
                labels = sign * np.where(has_crashed, -1.0, 1.0)
                classifier = self._fitters[belief.target, sign].fit(x, labels, review)
                classifier = _seen_by(classifier, values)
                sizes = [
                    np.median(np.abs(model.margin(u))) or 1.0 for model in (values, classifier)
                ]
                model = WithCrashes(model, classifier, sign, float(sizes[0] / sizes[1]))
        return model

    def describe(self) -> dict[str, str]:
        crashes = f"Gaussian process classifier: {PropagationFitter.in_words}"
        return {**self._kriging.describe(), "runs without a value": crashes}

    def forecast(self, model: MarginModel, runs: Runs) -> Forecast:
        return self._kriging.forecast(of_values(model) or model, runs)

    def is_surprised_by(self, forecast: Forecast) -> bool:
        return self._kriging.is_surprised_by(forecast)
