"""What a FORM or SORM result tells its reader."""

from collections.abc import Iterable

import numpy as np

from reldsl.first_order.design_points import DesignPoints
from reldsl.first_order.probing import Unseen
from reldsl.first_order.systems import Combined
from reldsl.support.messages import listed

_SHOWN_NAMES = 6
_SHOWN_POINTS = 3


def _listed(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    return listed(distinct, _SHOWN_NAMES - (len(distinct) > _SHOWN_NAMES))


def _limits(points: DesignPoints, indices: Iterable[int]) -> list[str]:
    """A component that spans several limit states has no name of its own."""
    everyone = list(points.components.responses.problem.limits)
    parts = (component for index in sorted(indices) for component in points.branches[index])
    return list(dict.fromkeys(n for c in parts for n in ([c.limit] if c.limit else everyone)))


def _limit_states(names: list[str]) -> str:
    return f"limit state{'s' * (len(names) > 1)} {_listed(map(repr, names))}"


def _variables(points: DesignPoints, dimensions: Iterable[int]) -> str:
    return _listed(points.components.vector.names[dimension] for dimension in sorted(dimensions))


def _jumps(points: DesignPoints) -> dict[int, str]:
    return {d: word for b in points.branches for d, word in points.components.jumps(b).items()}


def gaps(method: str, points: DesignPoints, unseen: Unseen, combined: Combined) -> tuple[str, ...]:
    """The reasons why the result has not converged."""
    found = []
    if np.isnan(combined.distance):
        missing = _limit_states(_limits(points, points.incomplete or range(len(points.branches))))
        found.append(
            f"The search found no design point of {missing}: the margin may be flat, jump, or "
            "never reach 0. Use method = auto."
        )
    elif points.incomplete:
        found.append(
            f"The search for a design point of {_limit_states(_limits(points, points.incomplete))} "
            "did not end, so this pf leaves out a way to fail. The margin may be flat, jump or have "
            "a corner there. Use method = auto."
        )
    if unseen.moving:
        jumps = _jumps(points)
        words = [
            f"'{jumps[dimension]}'" for dimension in sorted(unseen.moving) if dimension in jumps
        ]
        cause = f"behind {_listed(words)}" if words else "as it would behind floor or rounding"
        found.append(
            f"{method} cannot see {_variables(points, unseen.moving)}: it changes the margin in steps "
            f"only, {cause}, and this pf treats it as fixed. Use method = auto."
        )
    return tuple(found)


def notes(method: str, points: DesignPoints, unseen: Unseen) -> tuple[str, ...]:
    """Doubts that leave the result converged."""
    found = []
    if stepped := {d: word for d, word in _jumps(points).items() if d not in unseen.moving}:
        found.append(
            f"The margin depends on {_variables(points, stepped)} through "
            f"{_listed(map(repr, stepped.values()))}. {method} follows slopes, and cannot see steps."
        )
    if unseen.untried:
        found.append(
            f"{method} cannot see any effect of {_variables(points, unseen.untried)}, and treats it "
            "as fixed. If it acts in steps, as behind floor, or only further out, use method = auto."
        )
    if unseen.crash:
        found.append(
            f"The look for further design points was cut short, because {unseen.crash}. "
            "This pf may leave some out."
        )
    accounted = {point.branch for point in points.found} | points.incomplete
    named = _limits(points, accounted)
    absent = [name for name in points.components.responses.problem.limits if name not in named]
    if absent and points.found:
        found.append(
            f"No design point of {_limit_states(absent)} lies within β = {points.reach:.2g}, "
            "so nothing is added for it."
        )
    return tuple(found)


def approximation(method: str, points: DesignPoints, combined: Combined, sign: float) -> str:
    shape = "a plane" if method == "FORM" else "a paraboloid"
    used = sorted(combined.shares, key=lambda point: point.distance)
    text = (
        f"{method} is an approximation with no error estimate: it replaces the failure boundary by "
        f"{shape} at each design point."
    )
    if len(used) > 1 or len(used[0].planes.betas) > 1:
        shown = [
            f"{sign * point.distance:.4g} ({', '.join(_limits(points, [point.branch])[:_SHOWN_NAMES])})"
            for point in used[:_SHOWN_POINTS]
        ]
        count = f"{len(used):,} design points, the nearest" if len(used) > 1 else "a design point"
        text += f" β is that of the system, which has {count} at {_listed(shown)}."
    if combined.error:
        text += f" The planes were combined by sampling, to {100 * combined.error:.1f} %."
    if not points.components.responses.is_formula:
        text += " It can miss a way to fail that no slope leads to. Check it with method = auto."
    return text
