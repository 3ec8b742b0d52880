"""What the statistical error of fitted variables would do to a first-order failure probability.

Had the data come out otherwise, the fit would give a value of true score z the score z*. Near the
design point z ≈ z_b + s (z* - z*₀), so the plane Σ α z* ≥ β moves to the distance
(Σ α z_b / s) / √(Σ α² / s²), where z_b = z*₀ and s = 1 for a variable that was not fitted. Its
probability is averaged over the repeated fits. For one normal variable that is Student's t.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from reldsl.problem.variable import Variable
from reldsl.support.arrays import Array

# The usual line between small and large samples. Below it, every fit gets a warning.
FEW_VALUES = 30
_STEP = 0.05
# Beyond a fitted bound the score is infinite. This stands for it.
_LAST_SCORE = 12.0
_FLATTEST = 1e-6


class Part(NamedTuple):
    """A fitted variable, with the sensitivity factor α of each of its elements."""

    variable: Variable
    alphas: Array


def with_statistical_error(beta: float, parts: Sequence[Part]) -> float:
    """The probability beyond a plane at β. What the parts leave of Σ α² = 1 is not fitted."""
    rng = np.random.default_rng(0)
    count = max(len(part.variable.fit.repeats) for part in parts if part.variable.fit)
    others = max(0.0, 1 - sum(float(part.alphas @ part.alphas) for part in parts))
    distances, variances = np.full(count, beta * others), np.full(count, others)
    for variable, alphas in parts:
        assert variable.fit is not None
        repeats = variable.fit.repeats[rng.permutation(count) % len(variable.fit.repeats)]
        repeated = replace(variable.marginal, parameters=tuple(repeats.T[:, :, None]))
        # The elements of a vector share one fit, and so its error.
        kinds = np.unique((beta * alphas).round(1), return_inverse=True)[1]
        sums, squares = np.bincount(kinds, alphas), np.bincount(kinds, alphas**2)
        scores = np.bincount(kinds, beta * alphas) / np.bincount(kinds)
        behind, true, ahead = (
            variable.marginal.to_score(repeated.from_score(scores + step)).clip(
                -_LAST_SCORE, _LAST_SCORE
            )
            for step in (-_STEP, 0.0, _STEP)
        )
        slopes = np.maximum((ahead - behind) / (2 * _STEP), _FLATTEST)
        distances += (true / slopes) @ sums
        variances += (1 / slopes**2) @ squares
    return float(np.nanmean(ndtr(-distances / np.sqrt(variances))))
