"""Runs of a black box, as arrays."""

from dataclasses import dataclass, fields

import numpy as np

from reldsl.support.arrays import Array, squared_distances


@dataclass(frozen=True)
class Runs:
    """Inputs and outputs of runs. NaN marks an output that a run did not give, and a `u` that is not known."""

    u: Array
    inputs: Array
    outputs: Array
    # Infinite where a failed run decides the outcome.
    margins: Array

    def __len__(self) -> int:
        return len(self.margins)

    def __getitem__(self, rows: Array | slice) -> "Runs":
        return Runs(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Runs") -> "Runs":
        pairs = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Runs(*map(np.concatenate, pairs))

    @property
    def located(self) -> Array:
        """The points that are known."""
        return self.u[np.isfinite(self.u).all(axis=1)]

    @property
    def is_lost(self) -> Array:
        """Whether each was made at a known point, and says nothing of it."""
        has_no_value = np.isnan(self.margins) & np.isnan(self.outputs).any(axis=1)
        return has_no_value & np.isfinite(self.u).all(axis=1)

    @property
    def is_in_lost_region(self) -> Array:
        """Whether each was lost, and its nearest run too, which seldom happens by chance."""
        is_lost = self.is_lost
        lost, found = self.u[is_lost], np.zeros(len(self), bool)
        if len(lost) > 1:
            to_lost = np.sort(squared_distances(lost, lost), axis=1)[:, 1]
            to_known = squared_distances(lost, self.labelled.u).min(axis=1, initial=np.inf)
            found[is_lost] = to_lost < to_known
        return found

    @property
    def labelled(self) -> "Runs":
        """The runs that are known to fail or to be safe at a known point."""
        return self[~np.isnan(self.margins)]
