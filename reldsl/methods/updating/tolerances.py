"""How well a surrogate must know each probability, for a precise pf or for a verdict."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.estimates.verdicts import STRETCH, for_repeated_looks
from reldsl.methods.updating.surrogate_error import SurrogateError
from reldsl.support.arrays import Array

# Of target_cov, for sampling the surrogate and for the surrogate itself. With the part that is kept
# for unseen regions, their squares add up to just under 1.
_SAMPLING_PART, _SURROGATE_PART = 0.4, 0.74
# The surrogate's c.o.v. at each place along the axis, in target_cov.
_PLACE_COV = 4.0
# For a verdict, a probability needs no more than a c.o.v. of its distance from the target in
# logarithms over this; but it gets at least the second number.
_DISTANCES, _ROUGHEST = 6.0, 0.5
# The interval of an early verdict is this much wider each way, as that of a plain solve is.
_CAUTION = 1.3


@dataclass(frozen=True)
class Tolerances:
    target: float
    # If only verdicts are asked, the values of pf that they turn on; there may be none.
    verdicts: tuple[float, ...] | None

    @property
    def sampling(self) -> float:
        return _SAMPLING_PART * self.target

    @property
    def surrogate(self) -> float:
        return _SURROGATE_PART * self.target

    def of(self, doubts: SurrogateError) -> Array:
        """For the surrogate's c.o.v. of each event."""
        tolerances = np.full(len(doubts.values), _PLACE_COV * self.target)
        tolerances[0] = self.surrogate
        if self.verdicts is not None:
            distances = np.abs(np.log(doubts.scales[:, None] / np.array(self.verdicts)))
            room = distances.min(axis=1, initial=np.inf) - np.log(_CAUTION)
            loose = np.minimum(room / _DISTANCES, _ROUGHEST)
            # No requirement is on the probability of failing at a place.
            loose[1 + (len(loose) - 1) // 2 :] = _ROUGHEST
            tolerances = np.maximum(tolerances, loose)
        return np.where(doubts.values < doubts.scales, np.inf, tolerances)


def cautious(estimate: Estimate) -> Estimate:
    """With an interval on which a verdict may rest before pf is precise."""
    low, high = for_repeated_looks(estimate).bounds
    interval = low / _CAUTION, min(high * _CAUTION, 1.0)
    over = estimate.over and estimate.over.stretched(STRETCH - 1, 1.0, 1.0)
    return replace(estimate, interval=interval, over=over and over.ending_in(estimate.pf, interval))
