"""How our recipes share `target_cov` among the errors of pf, which add in squares."""

from dataclasses import dataclass

import numpy as np

# Sampling a surrogate costs no run, so it gets the smallest part.
_SAMPLING_PART = 0.25
# Kept for what no posterior knows of: regions too small for the guard to rule out.
_UNSEEN_PART = 0.5
# With a surrogate's c.o.v. below this, pf is roughly known: enough to tell which regions matter.
ROUGH_COV = 0.15


@dataclass(frozen=True)
class ErrorBudget:
    target: float

    @property
    def sampling(self) -> float:
        return _SAMPLING_PART * self.target

    @property
    def unseen(self) -> float:
        return _UNSEEN_PART * self.target

    @property
    def surrogate(self) -> float:
        return self.target * float(np.sqrt(1 - _SAMPLING_PART**2 - _UNSEEN_PART**2))
