"""Runs of a black box, as arrays."""

from dataclasses import dataclass, fields

import numpy as np

from reldsl.numerics.arrays import Array


@dataclass(frozen=True)
class Runs:
    """NaN marks an output that a failed run did not give, and a `u` that cannot be recovered."""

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
    def labelled(self) -> "Runs":
        """Those that are known to fail or to be safe at a known point."""
        return self[~np.isnan(self.margins)]
