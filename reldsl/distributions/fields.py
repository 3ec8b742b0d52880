"""A correlation matrix of low rank as its leading modes: Karhunen and Loève's expansion.

The matrix is never held whole. A Cholesky factorisation that always pivots on the point of which
most is still open needs one column for each mode.
"""

from collections.abc import Callable

import numpy as np

from reldsl.support.arrays import Array

# From rows and columns, which broadcast, to the entries there.
Entries = Callable[[Array, Array], Array]

# The modes that are cut hold at most this part of any point's variance. That moves a β of 4 by
# 2e-6 if the response is smooth, and by 0.004 at the very worst.
CUT_VARIANCE = 1e-6
# The factorisation goes this much further, so that its modes are the true ones. That takes up to the
# second number of pivots for each mode.
_FINER, _PIVOTS_A_MODE = 0.3, 1.4
# Evenly spread points on which the rank is tried first, and a converted matrix is fitted.
_SPREAD_POINTS = 1500
# Columns in which the modes are compared with the matrix.
_CHECKED_COLUMNS = 60
# In scores: a run that the modes miss by more is of another field.
_OFF_THE_FIELD = 0.02


class NotDefinite(Exception):
    """Some combination of the variables would have a negative variance."""


def _spread(size: int, count: int) -> Array:
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))


def _exceeds_rank(entries: Entries, size: int, most: int, left: float) -> bool:
    """A quick look, for a refusal; LAPACK is many times faster than one column at a time."""
    from scipy.linalg.lapack import dpstrf

    rows = _spread(size, _SPREAD_POINTS)
    return bool(dpstrf(entries(rows[:, None], rows), tol=left)[2] > most)


def _factorised(entries: Entries, size: int, most: int, cut: float) -> tuple[Array, Array] | None:
    """The factor, with a row for each pivot, and the pivots. None if it takes more than `most`."""
    if size > _SPREAD_POINTS and _exceeds_rank(entries, size, most, _FINER * cut):
        return None
    rows, factor, pivots = np.arange(size), np.empty((most, size)), list[int]()
    left = np.ones(size)
    while left.max() > _FINER * cut:
        if (count := len(pivots)) == most:
            return None
        pivots.append(pivot := int(left.argmax()))
        column = entries(rows, np.array(pivot)) - factor[:count, pivot] @ factor[:count]
        factor[count] = column / np.sqrt(left[pivot])
        left -= factor[count] ** 2
        if not left.min() > -cut:
            raise NotDefinite
    return factor[: len(pivots)], np.array(pivots)


def leading_modes(
    written: Entries, converted: Entries | None, size: int, most: int, cut: float = CUT_VARIANCE
) -> Array | None:
    """B with B Bᵀ near the matrix and 1 on its diagonal, the largest mode first. None if that takes
    more than `most` modes. A `converted` matrix is a function of each entry of the written one, and
    may have modes of negative variance, which are left out."""
    # The conversion adds powers of the correlation, which are rougher than it is.
    pivoted: Entries = (lambda rows, columns: written(rows, columns) ** 2) if converted else written
    if (found := _factorised(pivoted, size, min(int(_PIVOTS_A_MODE * most), size), cut)) is None:
        return None
    factor, pivots = found
    if converted is None:
        modes = factor.T @ np.linalg.eigh(factor @ factor.T)[1]
    else:
        span = np.linalg.qr(converted(np.arange(size)[:, None], pivots))[0]
        rows = np.union1d(pivots, _spread(size, _SPREAD_POINTS))
        inverse = np.linalg.pinv(span[rows])
        variances, turns = np.linalg.eigh(inverse @ converted(rows[:, None], rows) @ inverse.T)
        modes = span @ turns * np.sqrt(variances.clip(0))
    modes = _trimmed(modes[:, ::-1], (1 - _FINER) * cut)
    return modes if modes.shape[1] <= most else None


def _trimmed(modes: Array, allowed: float) -> Array:
    cut = np.cumsum(modes[:, ::-1] ** 2, axis=1).max(axis=0)
    modes = modes[:, : int((cut > allowed).sum())]
    # A mode's sign is arbitrary, and must not depend on LAPACK's version.
    modes = modes * np.where(np.exp(-np.linspace(0, 3, len(modes))) @ modes < 0, -1, 1)
    return np.ascontiguousarray(modes / np.linalg.norm(modes, axis=1, keepdims=True))


def largest_change(entries: Entries, modes: Array) -> float:
    """The largest change of a correlation, from the matrix to its modes."""
    columns = _spread(len(modes), _CHECKED_COLUMNS)
    wanted = entries(np.arange(len(modes))[:, None], columns)
    return float(np.abs(modes @ modes[columns].T - wanted).max())


def modes_behind(modes: Array, scores: Array) -> Array:
    """The modes' coordinates from the elements' scores, one column a point; NaN where none give them."""
    is_finite = np.isfinite(scores).all(axis=0)
    found = np.linalg.lstsq(modes, np.where(is_finite, scores, 0.0), rcond=None)[0]
    is_on = is_finite & (np.abs(modes @ found - scores).max(axis=0) < _OFF_THE_FIELD)
    return np.where(is_on, found, np.nan)
