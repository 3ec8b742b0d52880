"""The papers' surrogate: classical Kriging of the margin itself, one for each target."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.belief import Belief
from reldsl.learning.recipe import SurrogateFitter
from reldsl.problem.query import Target
from reldsl.problem.random_vector import RandomVector
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.classical import ClassicalKriging, KrigingForm
from reldsl.surrogates.gaussian import MarginModel, gaussian_draws

# From points of standard space to those that Kriging works on.
Inputs = Callable[[Array], Array]


@dataclass(frozen=True)
class KrigedMargin:
    kriging: ClassicalKriging
    inputs: Inputs
    resolution: float = np.inf
    needs_audit: bool = False

    def margin(self, u: Array) -> Array:
        return self.kriging.mean(self.inputs(u))

    def predict(self, u: Array) -> tuple[Array, Array]:
        mean, variance = self.kriging.predict(self.inputs(u))
        return mean, np.sqrt(variance)

    def joint(self, u: Array, draws: int, rng: np.random.Generator) -> tuple[Array, Array]:
        covariance = self.kriging.covariance(self.inputs(u))
        return covariance, self.margin(u) + gaussian_draws(covariance, draws, rng)

    def refitted(self, runs: Runs) -> "KrigedMargin":
        """This model, fitted to other runs, from where this fit ended."""
        x, y = _training_set(runs, self.inputs)
        return KrigedMargin(
            ClassicalKriging.fit(x, y, self.kriging.form, self.kriging), self.inputs
        )


class MarginKriging(SurrogateFitter):
    def __init__(
        self, form: KrigingForm, physical: RandomVector | None, first_design_only: bool = False
    ) -> None:
        """Kriging is on the `physical` values of these variables, or else in standard normal space."""
        self._form, self._physical, self._first_design_only = form, physical, first_design_only
        self._models: dict[Target, KrigedMargin] = {}

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        return [self._fit(belief) for belief in beliefs]

    def describe(self) -> dict[str, str]:
        space = "normal scores" if self._physical is None else "physical values"
        return {"margin": f"Kriging on {space}: {self._form.in_words}"} if self._models else {}

    def _fit(self, belief: Belief) -> KrigedMargin | None:
        runs, last = belief.runs, self._models.get(belief.target)
        if self._first_design_only:
            runs = runs[belief.chosen_by == Chooser.FIRST_DESIGN]
        x, y = _training_set(runs, self._inputs)
        if len(y) < 2:
            return None
        if last is None or len(y) != last.kriging.count:
            kriging = ClassicalKriging.fit(x, y, self._form, last.kriging if last else None)
            self._models[belief.target] = KrigedMargin(kriging, self._inputs)
        return self._models[belief.target]

    def _inputs(self, u: Array) -> Array:
        if self._physical is None:
            return u
        is_random = np.concatenate([variable.is_random for variable in self._physical.variables])
        return self._physical.physical_rows(u)[:, is_random]


def _training_set(runs: Runs, inputs: Inputs) -> tuple[Array, Array]:
    valued = runs[np.isfinite(runs.margins)]
    return (inputs(valued.u) if len(valued) else valued.u), valued.margins
