"""The fits of a black box's outputs, as stand-ins for them in any formula of the model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.output_fit import OutputFit
from reldsl.numerics.arrays import Array
from reldsl.problem.graph import Node, from_rows


@dataclass(frozen=True)
class Prediction:
    """At some points. Each list has an entry for each fit."""

    model: ComposedMargin
    variables: dict[Node, Array]
    features: list[Array]
    means: list[Array]

    def values(self, errors: Sequence[Array] = ()) -> dict[Node, Array]:
        """With errors of the shape (draws, points) for each fit, the points come once for each draw."""
        model, draws = self.model, len(errors[0]) if errors else 1
        by_fit = [
            fit.outputs(np.tile(mean, draws), errors[place].ravel() if errors else 0.0)
            for place, (fit, mean) in enumerate(zip(model.fits, self.means, strict=True))
        ]
        outputs = from_rows(model.box.outputs, model.levelled(model.in_order(by_fit)).T)
        if draws == 1:
            return self.variables | outputs
        return {node: np.tile(own, draws) for node, own in self.variables.items()} | outputs

    def _fits(self) -> "zip[tuple[OutputFit, Array, float]]":
        return zip(self.model.fits, self.features, self.model.factors, strict=True)

    def deviations(self) -> list[Array]:
        return [f * np.sqrt(fit.fitted.kriging.predict(x)[1]) for fit, x, f in self._fits()]

    def covariances(self) -> list[Array]:
        return [f**2 * fit.fitted.kriging.covariance(x) for fit, x, f in self._fits()]


@dataclass(frozen=True)
class Emulator:
    model: ComposedMargin

    def at(self, u: Array) -> Prediction:
        variables, features = self.model.inputs_at(u)
        means = [fit.means(x) for fit, x in zip(self.model.fits, features, strict=True)]
        return Prediction(self.model, variables, features, means)

    def values(self, u: Array) -> dict[Node, Array]:
        return self.at(u).values()

    def margin(self, u: Array) -> Array:
        return self.model.levelled_margin(u)

    def predict_nodes(self, u: Array, nodes: list[Node]) -> list[Array] | None:
        return self.model.predict_nodes(u, nodes)
