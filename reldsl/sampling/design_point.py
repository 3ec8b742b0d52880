"""The failure point nearest the origin: Hasofer-Lind-Rackwitz-Fiessler with a line search."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from reldsl.arrays import Array, PointFunction

_MAX_ITERATIONS = 100
_MAX_HALVINGS = 14
_WIDEST_STEP = 1.0
_FIRST_REACH = 8.0


@dataclass(frozen=True)
class Precision:
    """In standard space: the difference step, and tolerances across and along the surface."""

    step: float
    across: float
    along: float


EXACT = Precision(step=1e-4, across=1e-6, along=1e-4)
# Simulators read and write rounded numbers, which a small step would turn into a wrong gradient.
ROUNDED = Precision(step=0.2, across=4e-3, along=0.06)


@dataclass(frozen=True)
class Iterate:
    point: Array
    # Unit vector towards failure.
    direction: Array
    slope: float
    converged: bool


def central_jacobian(margins: PointFunction, point: Array, value: Array, step: float) -> Array:
    """Shape (margins, dimension). One-sided where the other side is undefined."""
    dimension, rows = len(point), []
    for start in range(0, dimension, 500):
        shifts = step * np.eye(min(500, dimension - start), dimension, start)
        ahead, behind = np.split(margins(point + np.concatenate([shifts, -shifts])), 2)
        with np.errstate(invalid="ignore"):
            one_sided = np.where(np.isfinite(ahead), ahead - value, value - behind) / step
            central = (ahead - behind) / (2 * step)
        rows.append(np.where(np.isfinite(central), central, one_sided))
    return np.concatenate(rows).T


def search(margins: PointFunction, start: Array, precision: Precision) -> Iterator[Iterate]:
    """`margins` gives one column for each margin that must be ≤ 0; the origin is taken as safe."""
    point, value = start, margins(start[None])[0]
    step, restarts = precision.step, 0
    for _ in range(_MAX_ITERATIONS):
        if not np.isfinite(value).all():
            return
        jacobian = central_jacobian(margins, point, value, step)
        slopes = np.linalg.norm(jacobian, axis=1)
        binding = np.isfinite(slopes) & (slopes > 0)
        if (~binding & (value > 0)).any() or not binding.any():
            # At a point of symmetry or on a plateau: move aside, and look further.
            restarts += 1
            if restarts > 4:
                return
            point = (
                point + 0.3 * np.sin(restarts + np.arange(len(point)) ** 2.0) / len(point) ** 0.5
            )
            value, step = margins(point[None])[0], min(step * 4 ** (restarts - 1), _WIDEST_STEP)
            continue
        normals, gaps = jacobian[binding] / slopes[binding, None], value[binding] / slopes[binding]
        target = _nearest(normals, gaps - normals @ point)
        move, length = target - point, float(np.linalg.norm(target))
        direction = target / length if length > precision.across else -normals[0]
        slope = float(slopes[binding][gaps.argmax()])
        is_on_surface = abs(gaps.max()) <= precision.across * max(1.0, length / 3)
        if is_on_surface and np.linalg.norm(move) <= precision.along * max(1.0, length / 3):
            yield Iterate(target, direction, slope, True)
            return
        yield Iterate(point, direction, slope, False)
        penalty = 2 * max(length, float(np.linalg.norm(point))) * len(gaps) + 1
        merit = point @ point / 2 + penalty * np.maximum(gaps, 0).sum()
        # A heavy tail can send the first step so far out that the distribution is flat there.
        move *= min(1.0, (_FIRST_REACH + np.linalg.norm(point)) / (np.linalg.norm(move) or 1.0))
        for halving in range(_MAX_HALVINGS):
            trial = point + move / 2**halving
            tried = margins(trial[None])[0]
            violation = np.maximum(tried[binding] / slopes[binding], 0).sum()
            if np.isfinite(tried).all() and trial @ trial / 2 + penalty * violation < merit:
                point, value = trial, tried
                break
        else:
            # No descent is left to measure: accept a point that is as good as rounding allows.
            if (
                abs(gaps.max()) <= 5 * precision.across
                and np.linalg.norm(move) <= 5 * precision.along
            ):
                yield Iterate(target, direction, slope, True)
            return


def _nearest(normals: Array, offsets: Array) -> Array:
    """The shortest v with normals · v + offsets ≤ 0, by least-distance programming."""
    if len(normals) == 1:
        return -offsets[0] * normals[0]
    from scipy.optimize import nnls

    system = np.vstack([-normals.T, offsets])
    wanted = np.append(np.zeros(normals.shape[1]), 1.0)
    residual = system @ nnls(system, wanted)[0] - wanted
    if residual[-1] > -1e-9:
        return -offsets.max() * normals[offsets.argmax()]
    return -residual[:-1] / residual[-1]
