"""Of a field's thousands of inputs, the few that determine the others."""

import numpy as np

from reldsl.numerics.arrays import Array

# An input is kept while the others leave more than this of its spread open.
_LEFT_OPEN = 2e-3
# A stored run is of another field if it misses the others by this many times what the pilot does,
# which allows for the far runs of a guard; and by the second number, in deviations.
_FAR_OFF, _LEAST_MISS = 30.0, 0.02


class FieldPoints:
    def __init__(self, pilot: Array, most: int) -> None:
        """From features at unit scale, one row a point, by Gram and Schmidt's method with pivoting."""
        centred = pilot - pilot.mean(axis=0)
        left, basis = (centred**2).sum(axis=0), np.empty((0, len(pilot)))
        self.is_kept = np.zeros(pilot.shape[1], bool)
        while len(basis) < most and left.max() > _LEFT_OPEN**2 * len(pilot):
            column = centred[:, (pivot := int(left.argmax()))]
            column = column - basis @ column @ basis
            basis = np.vstack([basis, column / np.linalg.norm(column)])
            left -= (basis[-1] @ centred) ** 2
            left[pivot], self.is_kept[pivot] = 0.0, True
        self._slopes = np.linalg.lstsq(self._design(pilot), pilot, rcond=None)[0]
        self._misses = np.abs(self._design(pilot) @ self._slopes - pilot).max(axis=0)

    def _design(self, features: Array) -> Array:
        return np.column_stack([features[:, self.is_kept], np.ones(len(features))])

    def is_explained(self, features: Array, columns: Array) -> Array:
        """For each run, whether these columns are what the kept ones make them."""
        misses = np.abs(self._design(features) @ self._slopes - features)
        return (misses <= _FAR_OFF * self._misses + _LEAST_MISS)[:, columns].all(axis=1)
