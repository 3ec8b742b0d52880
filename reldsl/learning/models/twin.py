"""The approximations of a black box at any point: exact if they are formulas, and else by Kriging of
cheap runs. A fit of an output takes its approximation as one more input, the guide."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from reldsl.learning.models.features import Features
from reldsl.learning.models.output_fit import OutputFit, output_fit
from reldsl.responses.approximations import Approximations
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.choices import Stage
from reldsl.surrogates.selection import Selector

# From the name of a space to the features of some points in it.
Spaces = Callable[[str], Array]

# The cheap runs that one output is fitted to. The time of a fit grows with their cube, and what is left
# of its error is measured by further runs.
_MOST_TAUGHT, _FEWEST_TAUGHT = 450, 150
# The survey has so many points, and more for each input. They lie up to this many times as far out as
# the variables' own, so that any plane at a β of 4 has some beyond it.
_SURVEY, _SURVEY_AN_INPUT, _SURVEY_STRETCH = 80, 4, 2.0
# It takes no more than this part of the cheap runs that the first costly ones allow.
_SURVEY_PART = 0.5
_FEWEST_VALUES = 5
# In its own deviations. Further out a guide would swamp the fit.
_FARTHEST_GUIDE = 50.0
# A logarithm's argument is held above this part of its usual size.
_LEAST_SIZE = 1e-6


class Twin:
    """It learns in place, so all the fits that it guides see its latest runs."""

    def __init__(
        self,
        box: BlackBox,
        features: Features,
        approximations: Approximations,
        first_runs: int,
        rng: np.random.Generator,
    ) -> None:
        """So many `first_runs` of the costly simulator will be made whatever it shows."""
        self._box, self._features, self.approximations = box, features, approximations
        self._first_runs, self._rng = first_runs, rng
        self._columns = approximations.input_columns & features.is_fitted
        self._selector = cache(lambda place: Selector("auto", "auto", rng))
        self.most_taught = max(
            int(_MOST_TAUGHT / len(approximations.columns) ** 0.5), _FEWEST_TAUGHT
        )
        self._known: dict[bytes, Array] = {}
        self._taught: Runs | None = None
        self._fits: dict[int, OutputFit | None] = {}
        self._scales: dict[tuple[int, str], _Scale] = {}
        self.survey = np.empty((0, box.vector.dimension))

    @property
    def room(self) -> float:
        return self.approximations.room(self._first_runs)

    @property
    def taught(self) -> Runs:
        """What its fits rest on: at first the survey, and what earlier solves have recorded."""
        if self._taught is None:
            dimension = self.survey.shape[1]
            count = min(
                _SURVEY + _SURVEY_AN_INPUT * self._features.widest, _SURVEY_PART * self.room
            )
            stretches = self._rng.uniform(1, _SURVEY_STRETCH, (max(int(count), 0), 1))
            self.survey = stretches * self._rng.standard_normal((len(stretches), dimension))
            inputs, values = self.approximations.recorded(self.most_taught)
            is_usable = self._features.are_usable(inputs)
            self._taught = _as_runs(inputs[is_usable], values[is_usable])
            self.learn(self._box.inputs_at(self.survey), is_survey=True)
        return self._taught

    def exact(self, inputs: Array) -> Array:
        """The approximations at these inputs, by cheap runs if need be; NaN past the budget for those."""
        if self.approximations.is_formula:
            return self.approximations.at(inputs)
        keys = [row.tobytes() for row in inputs]
        new = [row for row, key in enumerate(keys) if key not in self._known]
        if new := new[: max(int(self.room), 0)]:
            values = self.approximations.at(inputs[new])
            self._known.update(zip((keys[row] for row in new), values, strict=True))
        unknown = np.full(count := len(self.approximations.columns), np.nan)
        return np.reshape([self._known.get(key, unknown) for key in keys], (-1, count))

    def learn(self, inputs: Array, is_survey: bool = False) -> None:
        """Past `most_taught` it forgets the oldest runs, but for those of its survey."""
        new, kept = _as_runs(inputs, self.exact(inputs)), self.taught
        if is_survey:
            self._taught = new + kept
        else:
            self.approximations.record(new.inputs, new.outputs)
            self._taught = kept + new
        surveyed = min(len(self.survey), self.most_taught // 3)
        rows = np.arange(len(self._taught))
        if (excess := len(rows) - self.most_taught) > 0:
            self._taught = self._taught[np.delete(rows, rows[surveyed : surveyed + excess])]
        self._fits = {}

    def says_something(self, place: int) -> bool:
        """Whether this approximation has values that vary."""
        values = self.taught.outputs[:, place]
        values = values[np.isfinite(values)]
        return len(values) >= _FEWEST_VALUES and bool(np.ptp(values) > 0 and self._columns.any())

    def _fit(self, place: int) -> OutputFit:
        if (fit := self._fits.get(place)) is None:
            runs = self.taught
            rows = np.flatnonzero(np.isfinite(runs.outputs[:, place]))
            spaces = {
                space: self._features.of_inputs(runs.inputs[rows], space)[:, self._columns]
                for space in self._features.spaces
            }
            # Its own error is measured, so it may use any shape that foretells it better.
            fitted = self._selector(place).fit(
                spaces, runs.outputs[rows, place], False, Stage.AUDITED
            )
            x, members = spaces[fitted.choice.space], np.array([place])
            self._fits[place] = fit = output_fit(fitted, members, self._columns, runs, rows, x)
        return fit

    def _predicted(self, place: int, spaces: Spaces, with_error: bool) -> Array:
        """The mean, and then perhaps that less and plus one deviation."""
        fit = self._fit(place)
        x = spaces(fit.fitted.choice.space)[:, self._columns]
        if not with_error:
            return fit.outputs(fit.means(x))
        mean, variance = fit.fitted.kriging.predict(x)
        error = fit.caution * np.sqrt(variance)
        return np.vstack([fit.outputs(mean[None], side * error) for side in (0, -1, 1)])

    def guide(
        self, place: int, space: str, spaces: Spaces, known: Array | None, with_error: bool = False
    ) -> Array:
        """An approximation at unit scale, as a fit in this `space` takes it: a row for its mean, and
        `with_error` two for one deviation either side. Values that are `known` stand as they are."""
        if known is None and self.approximations.is_formula:
            known = self.approximations.at(spaces("inputs"))
        if known is None:
            values = self._predicted(place, spaces, with_error)
        else:
            values = np.tile(known[:, place], (1 + 2 * with_error, 1))
            if (rows := np.isnan(values[0])).any():
                values[:, rows] = self._predicted(
                    place, lambda name: spaces(name)[rows], with_error
                )
        if (key := (place, space.split()[-1])) not in self._scales:
            self._scales[key] = _Scale.of(self.taught.outputs[:, place], key[1] == "normal")
        return self._scales[key](values)


def _as_runs(inputs: Array, values: Array) -> Runs:
    is_defined = np.flatnonzero(np.isfinite(inputs).all(axis=1))
    return Runs(inputs[:, :0], inputs, values, np.full(len(inputs), np.nan))[is_defined]


@dataclass(frozen=True)
class _Scale:
    """Beside normal scores an approximation is taken by its logarithm, if it keeps its sign."""

    sign: float
    least: float
    centre: float = 0.0
    spread: float = 1.0

    @staticmethod
    def of(values: Array, prefers_log: bool) -> "_Scale":
        values = values[np.isfinite(values)]
        sign = float(prefers_log * (int((values > 0).all()) - int((values < 0).all())))
        scale = _Scale(sign, _LEAST_SIZE * float(np.median(np.abs(values))))
        scaled = scale._warped(values)
        low, centre, high = np.quantile(scaled, [0.25, 0.5, 0.75])
        # The survey is half as wide again as the variables, so these lie two deviations apart.
        return _Scale(sign, scale.least, centre, (high - low) / 2 or scaled.std())

    def _warped(self, values: Array) -> Array:
        return np.log(np.maximum(self.sign * values, self.least)) if self.sign else values

    def __call__(self, values: Array) -> Array:
        scaled = (self._warped(values) - self.centre) / self.spread
        return scaled.clip(-_FARTHEST_GUIDE, _FARTHEST_GUIDE)
