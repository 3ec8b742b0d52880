"""Our surrogate: Kriging of each output of the black box, which serves every target."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from reldsl.estimates.estimate import Chooser
from reldsl.learning.belief import (
    AIMED_WITHIN,
    FAR,
    Belief,
    Forecast,
    aimed_errors,
    inflation,
    is_surprising,
)
from reldsl.learning.models.aided import MOST_FITS, AidedFits, OutputRuns, fit_with
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.features import Features
from reldsl.learning.models.output_fit import OutputFit, output_fit
from reldsl.learning.recipe import SurrogateFitter
from reldsl.problem.graph import Node, Program, apply, from_rows, needs_simulator
from reldsl.problem.query import Goal
from reldsl.responses.black_box import BlackBox
from reldsl.responses.runs import Runs
from reldsl.responses.states import StateReader
from reldsl.support.arrays import Array, squared_norms
from reldsl.surrogates.choices import PIECES, Aid, Stage
from reldsl.surrogates.followers import Followers
from reldsl.surrogates.gaussian import MarginModel
from reldsl.surrogates.plateaus import has_plateau, plateau_levels, with_bounds
from reldsl.surrogates.selection import Selector
from reldsl.surrogates.trends import NO_LEVELS
from reldsl.surrogates.trials import rough_fit

# Inputs that agree to this many decimals are one run, and would make the fit singular.
_DECIMALS = 9
# An output of constants alone has one run, which is repeated so that a fit sees no spread in it.
_REPEATS = 8
# A new lead starts its fit cold, so leads are chosen again only when the runs have grown this much.
_GROWTH_FOR_NEW_LEADS = 1.3
# Axes are tried once so many runs have been aimed at the boundary, and their number times that of the
# runs still foretold exceeds the second: early forecasts are too gloomy, and late ones too hopeful.
_FEWEST_AIMED, _WORTH_AXES = 20, 5000
# With fewer runs than this foretold, a plain fit may yet meet the target before the audit does.
_LONG_AUDIT = 100
# In logarithms: a doubt of a likelihood that is less than this cannot move pf by a default target_cov.
_NOTABLE_SUPPORT = 0.02


@dataclass
class _Family:
    """Outputs of the same inputs. Those that are not leads follow the fit that foretells them best."""

    outputs: Array
    leads: Array


class OutputKriging(SurrogateFitter):
    def __init__(
        self,
        box: BlackBox,
        features: Features,
        kernel: str,
        trend: str,
        rng: np.random.Generator,
        aids: AidedFits | None = None,
    ) -> None:
        self._box, self._features, self._aids = box, features, aids
        self._columns = [
            columns
            for node in box.outputs
            for columns in [box.columns_of(node) & features.is_fitted] * node.size
        ]
        # An output of constants alone is fitted as a constant function of any input.
        self._columns = [
            columns if columns.any() else np.arange(len(columns)) == 0 for columns in self._columns
        ]
        self._is_stepped = np.repeat(
            [node.is_stepped for node in box.inputs], [node.size for node in box.inputs]
        )
        # One for each output, and another once a plateau shows.
        selector = partial(
            Selector, kernel, trend, rng, tries_chaos=bool(box.responses.problem.measures)
        )
        self._selector = cache(lambda output, levels: selector(levels))
        kinds = np.arange(len(self._columns))
        if len(kinds) > MOST_FITS:
            kinds = np.unique(self._columns, axis=0, return_inverse=True)[1].ravel()
        families = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
        self._families, self._led_at = [_Family(family, family[:1]) for family in families], 0
        self._fits: list[OutputFit] = []
        self._has_curves = StateReader(box.responses, box.query.wants_curves).places > 1

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        runs, features = beliefs[0].runs, self._features
        if len(runs) >= _GROWTH_FOR_NEW_LEADS * self._led_at:
            self._led_at = len(runs)
            for family in (family for family in self._families if len(family.outputs) > 1):
                family.leads = leads_of(self._box, family.outputs, runs, self._margins(beliefs))
        spaces = {space: features.of_inputs(runs.inputs, space) for space in features.spaces}
        stage = max(
            (_stage(b) for b in beliefs if b.target.goal is not Goal.VALUES), default=Stage.USUAL
        )
        if stage is Stage.STRUGGLING and self._has_curves:
            # Axes would bring an audit on, and that tells of pf alone.
            stage = Stage.USUAL
        is_fitted = ~np.all([belief.is_set_aside for belief in beliefs], axis=0)
        fits = [
            self._fit_family(runs, is_fitted, family, spaces, review, stage)
            for family in self._families
        ]
        self._fits = [fit for family_fits in fits for fit in family_fits] if all(fits) else []
        return [
            ComposedMargin(self._box, self._features, b.target.margin, self._fits, inflation(b))
            if self._fits
            else None
            for b in beliefs
        ]

    def _margins(self, beliefs: Sequence[Belief]) -> list[Node]:
        """Of very many outputs, those of the evidence and of early places may get a fit of their own too."""
        problem = self._box.responses.problem
        observed = problem.evidence.nodes if problem.evidence else ()
        nodes = [apply("sum", node) if node.length else node for node in observed]
        along = problem.passage.leaves if problem.passage and self._box.query.wants_curves else ()
        for leaf in (own for own in along if own.length):
            nodes += [apply("index", leaf, detail=leaf.size * third // 3) for third in (1, 2)]
        subjects = dict.fromkeys(measure.value for measure in problem.measures)
        nodes += [apply("sum", node) if node.length else node for node in subjects]
        others = filter(needs_simulator, nodes) if self._box.has_simulators else ()
        return [*(belief.target.margin for belief in beliefs), *others]

    def describe(self) -> dict[str, str]:
        names = self._box.output_names
        return {
            names[fit.members[0]]: fit.fitted.choice.in_words
            + f"; other outputs that follow it: {len(fit.members) - 1:,}"
            * (fit.followers is not None)
            + "; runs on a plateau count as bounds" * (fit.levels is not None)
            for fit in self._fits
        }

    def forecast(self, model: MarginModel, runs: Runs) -> Forecast:
        assert isinstance(model, ComposedMargin)
        # It is the fit of the costly runs that is put to the test, and not that of the cheap ones.
        twins = [fit.guide[0] for fit in model.fits if fit.guide]
        tested = model.given(twins[0].exact(runs.inputs)) if twins else model
        mean, std = tested.predict(runs.u)
        mean = tested.levelled_margin(runs.u) if model.has_plateaus else mean
        errors = _errors_of_fits if model.is_of_values else self._errors_of_evidence
        return Forecast(runs, mean, std, errors(tested if model.is_of_values else model, runs))

    def _errors_of_evidence(self, model: ComposedMargin, runs: Runs) -> Array:
        """For each run, the largest error of a fit whose doubt left open how well it suits the evidence."""
        problem = self._box.responses.problem
        runs = runs[
            np.isfinite(np.hstack([runs.u, runs.outputs])).all(axis=1) & problem.observes_runs
        ]
        if not (len(runs) and problem.evidence):
            return np.empty(0)
        reader, prediction = StateReader(self._box.responses, False), model.at(runs.u)
        stds, errors = prediction.deviations(), np.zeros(len(runs))
        for place, fit in enumerate(model.fits):
            steps = AIMED_WITHIN * np.array([[-1.0], [0.0], [1.0]])
            states = reader.of(
                prediction.evaluated([(own == place) * steps * std for own, std in enumerate(stds)])
            )
            is_near = (
                (states.misfits <= AIMED_WITHIN**2 * problem.evidence.count)
                .reshape(3, -1)
                .any(axis=0)
            )
            is_open = (
                np.ptp(states.log_support.clip(-1e100).reshape(3, -1), axis=0) > _NOTABLE_SUPPORT
            )
            with np.errstate(all="ignore"):
                misses = (
                    fit.fitted.warp.forward(runs.outputs[:, fit.members[0]])
                    - prediction.means[place][0]
                )
            errors = np.fmax(errors, is_near * is_open * np.abs(misses) / stds[place].clip(1e-300))
        return errors[errors > 0]

    def is_surprised_by(self, forecast: Forecast) -> bool:
        return is_surprising(forecast)

    def _fit_family(
        self,
        runs: Runs,
        is_fitted: Array,
        family: _Family,
        spaces: Mapping[str, Array],
        review: bool,
        stage: Stage,
    ) -> list[OutputFit]:
        """The fits of a family; none while its outputs have fewer than two values."""
        columns = self._columns[family.outputs[0]]
        is_whole = np.isfinite(np.hstack([runs.outputs[:, family.outputs], runs.inputs]))
        rows = np.flatnonzero(is_whole.all(axis=1) & is_fitted)
        rounded = spaces["normal"][rows][:, columns].round(_DECIMALS)
        rows = rows[np.sort(np.unique(rounded, axis=0, return_index=True)[1])]
        if not len(rows) or (len(rows) == 1 and self._features.varies[columns].any()):
            return []
        rows = np.repeat(rows, _REPEATS) if len(rows) == 1 else rows
        features = {space: x[rows][:, columns] for space, x in spaces.items()}
        if len(family.outputs) == 1:
            return [self._fit_alone(runs, family.outputs, rows, features, review, stage)]
        values = runs.outputs[rows].T
        fitted = {
            lead: self._selector(lead, NO_LEVELS).fit(features, values[lead], review, stage)
            for lead in family.leads.tolist()
        }
        others = np.setdiff1d(family.outputs, family.leads)
        if len(others):
            # A kernel that suits a smooth lead swings wildly on an output with a kink.
            space = fitted[family.leads[0]].choice.space.split()[-1]
            fitted[others[0]], others = (
                rough_fit(features[space], values[others[0]], space),
                others[1:],
            )
        followed = values[others]
        errors: list[Array] = [
            Followers.fit(f.kriging, followed).errors(followed) if len(others) else others
            for f in fitted.values()
        ]
        fits = []
        for index, (lead, fit) in enumerate(fitted.items()):
            members = np.append(lead, others[np.argmin(errors, axis=0) == index])
            fits.append(output_fit(fit, members, columns, runs, rows, features[fit.choice.space]))
        return fits

    def _fit_alone(
        self,
        runs: Runs,
        members: Array,
        rows: Array,
        spaces: Mapping[str, Array],
        review: bool,
        stage: Stage,
    ) -> OutputFit:
        columns, y = self._columns[members[0]], runs.outputs[rows, members[0]]
        levels = plateau_levels(y, int(columns.sum()))
        own = OutputRuns(members[0], runs[rows], columns, spaces, levels, review, stage)
        plain = partial(fit_with, self._selector(members[0], levels or NO_LEVELS), own)
        (fitted, x), kept = self._aids.best(own, plain) if self._aids else plain(), own.is_between
        fit = output_fit(fitted, members, columns, runs, rows[kept], x[kept])
        if (
            self._aids
            and self._aids.twin
            and (place := self._aids.place_of(members[0])) is not None
        ):
            twin, is_guided = self._aids.twin, fitted.choice.aid is Aid.APPROXIMATION
            approximated = twin.exact(runs.inputs[fit.rows])[:, place]
            fit = replace(
                fit, approximated=approximated, guide=(twin, place) if is_guided else None
            )
        if (columns & self._is_stepped).any():
            fit = replace(fit, steps=np.unique(y[kept]))
        if levels is None:
            # A piece of its own passes through the few runs off a plateau, whatever they are.
            is_explained = fitted.is_exact and fitted.choice.trend not in PIECES
            return replace(fit, is_mostly_flat=has_plateau(y) and not is_explained)
        bounded = with_bounds(fitted, x, y, levels)
        return replace(fit, fitted=bounded, levels=levels)


def _errors_of_fits(model: ComposedMargin, runs: Runs) -> Array:
    """For each run with values, the largest error of a fit in the deviations that it foretold."""
    prediction = model.at(runs.u)
    with np.errstate(all="ignore"):
        errors = [
            np.abs(fit.fitted.warp.forward(runs.outputs[:, fit.members[0]]) - mean[0]) / std
            for fit, mean, std in zip(
                model.fits, prediction.means, prediction.deviations(), strict=True
            )
            # A run on a plateau says only that the fit is beyond it.
            if fit.levels is None
        ]
    # A value that the fit's logarithm cannot take is a surprise as well.
    worst = (
        np.nan_to_num(np.max(errors, axis=0, initial=0.0), nan=np.inf)
        if errors
        else 0 * runs.margins
    )
    # A far probe is foretold with a wide margin, and to lie within that says little of the rest.
    is_telling = (squared_norms(runs.u) < FAR**2 + runs.u.shape[1]) | (worst > 1)
    return worst[np.isfinite(runs.outputs).all(axis=1) & is_telling & bool(errors)]


def _stage(belief: Belief) -> Stage:
    needed = np.inf if belief.runs_needed is None else belief.runs_needed
    if needed > _LONG_AUDIT and (belief.chosen_by == Chooser.AUDIT).any():
        return Stage.AUDITED
    # The latest runs came after that forecast, and a whole batch of them may have outdated it.
    aimed = len(aimed_errors(belief.forecasts[:-1]))
    is_struggling = aimed >= _FEWEST_AIMED and aimed * needed > _WORTH_AXES
    return Stage.STRUGGLING if is_struggling else Stage.USUAL


# A family of outputs has at most this many leads, and none that adds less than this part of the first.
_MOST_LEADS, _LEAST_GAIN = 10, 0.05
# An output is tried at this many of the runs nearest to failure, moved by this part of its spread.
_NEAREST_RUNS, _NUDGE = 60, 0.5


def leads_of(box: BlackBox, family: Array, runs: Runs, margins: Sequence[Node]) -> Array:
    """The leads among outputs of the same inputs: each time the one that moves the margins most, of those
    that the earlier leads do not stand in for."""
    values = runs.outputs[np.isfinite(runs.outputs[:, family]).all(axis=1)][:, family]
    if len(values) < 2:
        return family[:1]
    spreads = values.std(axis=0)
    scores = (values - values.mean(axis=0)) / np.where(spreads > 0, spreads, 1.0)
    # So that outputs that vary come before constant ones, even if none moves a margin yet.
    gains = 1e-9 * (spreads > 0)
    for margin in margins:
        judged = box.with_margins_of(margin, runs)
        moves = _influence(box, box.program([margin]), judged, family, spreads)
        gains = gains + np.sqrt(moves / (moves.max() or 1.0))
    leads: list[int] = []
    least = _LEAST_GAIN * gains.max()
    while not leads or (len(leads) < _MOST_LEADS and gains.max() > least):
        leads.append(int(gains.argmax()))
        likeness = scores[:, leads[-1]] @ scores / len(scores)
        gains = gains * np.maximum(1 - likeness**2, 0)
        gains[leads[-1]] = 0
    return family[leads]


def _influence(box: BlackBox, margin: Program, runs: Runs, family: Array, spreads: Array) -> Array:
    valued = runs[np.isfinite(runs.margins)]
    near = valued[np.argsort(np.abs(valued.margins), kind="stable")[:_NEAREST_RUNS]]
    if not len(near):
        return np.zeros(len(family))
    both = near + near
    variables, outputs = box.vector.to_physical(both.u), both.outputs.copy()
    steps, moves = _NUDGE * np.repeat([-1, 1], len(near)), []
    for column, spread in zip(family, spreads, strict=True):
        outputs[:, column] += spread * steps
        moved = margin({**variables, **from_rows(box.outputs, outputs)}, len(both))[0]
        outputs[:, column] = both.outputs[:, column]
        moves.append(np.nan_to_num(np.abs(moved - both.margins), posinf=0).mean())
    return np.array(moves)
