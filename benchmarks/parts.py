"""Safeguards and special trends that can be taken out, to see what each is worth."""

import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest.mock import patch

from reldsl.learning.answers import Pass
from reldsl.learning.models import composed
from reldsl.surrogates.choices import MODES, PIECES, SPACINGS


class Part(NamedTuple):
    # The function through which it is reached, below the package.
    target: str
    # From that function to what stands in for it.
    without: Callable[[Any], Any]
    # Whether a result of that function is the part's doing.
    has_acted: Callable[[Any], Any]


def _check(target: str) -> Part:
    return Part(
        f"learning.checks.{target}",
        lambda _: lambda self, belief, *more: Pass(belief),
        lambda answer: not isinstance(answer, Pass),
    )


def _runs(target: str) -> Part:
    return Part(
        f"learning.checks.{target}",
        lambda _: lambda self, belief, *more, **keys: belief.pending[:0],
        len,
    )


def _choice(is_it: Callable[[Any], bool]) -> Part:
    """It is never fitted, and has acted if it was ever the best."""

    def without(fit: Any) -> Any:
        return lambda self, choice, *more, **keys: (
            None if is_it(choice) else fit(self, choice, *more, **keys)
        )

    return Part("surrogates.trials.TrialFits.fit", without, is_it)


def _trend(*names: str) -> Part:
    return _choice(lambda choice: choice.trend in names)


def _constant(target: str, value: Any) -> Part:
    return Part(target, lambda _: lambda *_: value, lambda found: found != value)


PARTS = {
    "probes": _runs("guard.Guard._probes"),
    "confirmations": _runs("guard.Guard._confirmations"),
    "fillers": _runs("guard.Guard._fillers"),
    "flanks": _runs("guard.Guard._flanks"),
    "dips": _runs("dips.Dips.next_point"),
    "early_guard": _check("guard.Guard.check_early"),
    "lost_probes": _check("guard.LostProbes.retry"),
    "far_runs": _check("far_runs.FarRuns.follow_up"),
    "untested_pieces": _check("far_runs.UntestedPieces.test"),
    "untried_values": _check("untried_values.UntriedValues.check_within"),
    "crash_edges": _check("discontinuities.CrashEdges.check"),
    "jumps": _check("discontinuities.JumpTest.check"),
    "noise_test": _check("noise.NoiseTest.check"),
    "band": _constant("learning.checks.verdict.BandRuns.missing", 0),
    "inflation": _constant("learning.models.outputs.inflation", 1.0),
    "drift": Part("learning.population.Population._drift", lambda _: 0.0, bool),
    "plateaus": _constant("learning.models.outputs.plateau_levels", None),
    "radial": _trend("radial"),
    "additive": _trend(*SPACINGS),
    "index": _trend("index"),
    "squares": _trend("squares"),
    "pieces": _trend(*PIECES),
    "modes": _trend(MODES),
    "shifted_logarithm": _choice(lambda choice: choice.warp == "shifted"),
    "sorting": _choice(lambda choice: choice.space.startswith("sorted")),
    "axes": Part("surrogates.selection.review_axes", lambda _: lambda *_: None, bool),
    "slope_to_zero": Part(
        "learning.models.composed._slope_to_zero",
        lambda _: lambda margin_at, start, end: (end - start) / composed._REACH,
        len,
    ),
    "last_fit": Part(
        "learning.checks.audit_rounds.Audited.nearer_to", lambda _: lambda self, _: self.pf, bool
    ),
    "rivals": _constant("integration.sampler.Sampler._add_rivals", False),
    "stirring": Part(
        "sampling.exploration.Explorer._stir",
        lambda _: lambda self, guide, points, hints: None,
        lambda _: True,
    ),
    "hints": Part(
        "sampling.exploration.Explorer._gradient_directions",
        lambda _: lambda *_: None,
        lambda found: found is not None,
    ),
    "leads": Part("responses.black_box.MAX_OUTPUTS", lambda _: 24, bool),
}


@contextmanager
def without(name: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        if name is not None:
            path = f"reldsl.{PARTS[name].target}"
            stack.enter_context(patch(path, PARTS[name].without(pkgutil.resolve_name(path))))
        yield


@contextmanager
def watched() -> Iterator[set[str]]:
    """Collects the parts that act. Taking out any other would change little more than random numbers."""
    acted: set[str] = set()

    def watching(function: Any, name: str, has_acted: Callable[[Any], Any]) -> Any:
        def wrapper(*arguments: Any, **keys: Any) -> Any:
            if has_acted(result := function(*arguments, **keys)):
                acted.add(name)
            return result

        return wrapper

    with ExitStack() as stack:
        for name, (target, _, has_acted) in PARTS.items():
            if target.endswith("TrialFits.fit"):
                target, has_acted = (
                    "surrogates.selection.Selector.fit",
                    lambda fit, own=has_acted: own(fit.choice),
                )
            if callable(function := pkgutil.resolve_name(f"reldsl.{target}")):
                stack.enter_context(patch(f"reldsl.{target}", watching(function, name, has_acted)))
        yield acted
