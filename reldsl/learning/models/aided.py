"""Rivals of an output's plain fit, which have its approximation or its gradient as an aid.

An aid is used only while it foretells the runs better, so a poor one does no harm.
"""

from collections.abc import Callable, Mapping
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from reldsl.learning.models.features import Features
from reldsl.learning.models.twin import Twin
from reldsl.problem.graph import Node
from reldsl.responses.approximations import Approximations
from reldsl.responses.black_box import BlackBox
from reldsl.responses.gradients import slopes_of_runs, sound_gradients
from reldsl.responses.runs import Runs
from reldsl.support.arrays import Array
from reldsl.surrogates.choices import Aid, FittedKriging, Stage
from reldsl.surrogates.gradient_enhanced import GradientSelector
from reldsl.surrogates.selection import Selector
from reldsl.surrogates.trends import NO_LEVELS, PlateauLevels
from reldsl.surrogates.trials import held_out_score

# Up to this many outputs each get a fit; more would take longer than most runs.
MOST_FITS = 24
# The first design of a solve whose outputs all have an aid: enough to test a line through them.
AIDED_RUNS = 6
# In log density. An unrelated approximation gains this much by luck about once in fifty times.
_HANDICAP = 2.0
# A fit that is this far behind is tried again only when the runs have grown by the second number.
_FAR_BEHIND, _GROWTH = 15.0, 1.3


class Contender(NamedTuple):
    fitted: FittedKriging
    # Its inputs at all the output's runs, also those on plateaus.
    x: Array


class OutputRuns(NamedTuple):
    """The runs of one output, and how they are to be fitted."""

    output: int
    runs: Runs
    # The features that it depends on, and their values by space.
    columns: Array
    spaces: Mapping[str, Array]
    levels: PlateauLevels | None
    review: bool
    stage: Stage

    @property
    def y(self) -> Array:
        return self.runs.outputs[:, self.output]

    @property
    def is_between(self) -> Array:
        """Whether each run is off the plateaus."""
        low, high = self.levels or NO_LEVELS
        return (self.y > low) & (self.y < high)


class AidedFits:
    def __init__(
        self, box: BlackBox, features: Features, kernel: str, trend: str, rng: np.random.Generator
    ) -> None:
        self._box, self._features = box, features
        self._elements = [(node, element) for node in box.outputs for element in range(node.size)]
        self._is_few = len(self._elements) <= MOST_FITS and box.has_simulators
        approximations = Approximations(box)
        self.twin = None
        if self._is_few and approximations.outputs:
            self.twin = Twin(box, features, approximations, AIDED_RUNS, rng)
        self._guided = cache(
            lambda _, levels: Selector(kernel, trend, rng, levels, Aid.APPROXIMATION)
        )
        self._sloped = cache(lambda _: GradientSelector(kernel))
        self._due_at: dict[tuple[int, Aid], float] = {}

    @cached_property
    def _with_gradient(self) -> set[Node]:
        """When first asked, it makes the runs that check them."""
        box = self._box
        is_direct = [{*s.inputs} <= {*box.inputs} for s in box.responses.problem.simulators]
        return sound_gradients(box.responses) if self._is_few and all(is_direct) else set()

    def place_of(self, output: int) -> int | None:
        """That of an output's approximation in the twin, if it has one that says something."""
        if self.twin is None or output not in (columns := self.twin.approximations.columns):
            return None
        place = int(np.searchsorted(columns, output))
        return place if self.twin.says_something(place) else None

    @property
    def aid_all(self) -> bool:
        """Whether every output has an aid."""
        return all(
            node in self._with_gradient or self.place_of(output) is not None
            for output, (node, _) in enumerate(self._elements)
        )

    def best(self, sample: OutputRuns, plain: Callable[[], Contender]) -> Contender:
        makers: dict[Aid, Callable[[], Contender | None]] = {Aid.NONE: plain}
        if (place := self.place_of(sample.output)) is not None:
            makers[Aid.APPROXIMATION] = partial(self._by_approximation, sample, place)
        if self._elements[sample.output][0] in self._with_gradient and sample.levels is None:
            makers[Aid.GRADIENT] = partial(self._by_gradient, sample)
        count, output = len(sample.runs), sample.output
        due = [aid for aid in makers if count >= self._due_at.get((output, aid), 0)]
        found = {aid: contender for aid in due if (contender := makers[aid]())}
        if len(found) < 2:
            return next(iter(found.values()), None) or plain()

        def score(aid: Aid) -> float:
            fitted, y = found[aid].fitted, sample.y[sample.is_between]
            # A fit with gradients has the likelihood of more data, which compares with no other.
            is_held_out = Aid.GRADIENT in found
            own = (
                held_out_score(fitted.kriging, fitted.warp.log_slopes(y))
                if is_held_out
                else fitted.score
            )
            return own - _HANDICAP * (aid is Aid.APPROXIMATION)

        scores = {aid: score(aid) for aid in found}
        winner = max(scores, key=scores.__getitem__)
        for aid, own in scores.items():
            self._due_at[output, aid] = _GROWTH * count * (own < scores[winner] - _FAR_BEHIND)
        return found[winner]

    def _by_approximation(self, sample: OutputRuns, place: int) -> Contender:
        assert self.twin is not None
        known = self.twin.exact(sample.runs.inputs)
        features = cache(partial(self._features.of_inputs, sample.runs.inputs))
        spaces = {
            space: np.column_stack([x, self.twin.guide(place, space, features, known)[0]])
            for space, x in sample.spaces.items()
        }
        return fit_with(
            self._guided(sample.output, sample.levels or NO_LEVELS), sample._replace(spaces=spaces)
        )

    def _by_gradient(self, sample: OutputRuns) -> Contender | None:
        box, (node, element) = self._box, self._elements[sample.output]
        inputs = sample.runs.inputs
        by_inputs = slopes_of_runs(box.responses, node, box.inputs, inputs)[:, element]
        slopes = {
            space: self._features.slopes_by_features(inputs, by_inputs, space)[:, sample.columns]
            for space in sample.spaces
            if not space.startswith("sorted")
        }
        is_sloped = np.isfinite(np.hstack([*slopes.values()])).all(axis=1)
        # If not all can keep their slopes, those nearest to failure do.
        order = np.argsort(np.abs(sample.runs.margins), kind="stable")
        fitted = self._sloped(sample.output).fit(
            sample.spaces, sample.y, slopes, order[is_sloped[order]]
        )
        return Contender(fitted, sample.spaces[fitted.choice.space]) if fitted else None


def fit_with(selector: Selector, sample: OutputRuns) -> Contender:
    is_between = sample.is_between
    between = {space: x[is_between] for space, x in sample.spaces.items()}
    fitted = selector.fit(between, sample.y[is_between], sample.review, sample.stage)
    return Contender(fitted, sample.spaces[fitted.choice.space])
