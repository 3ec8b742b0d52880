"""What the engines share that run the probability density evolution method on Kriging."""

from dataclasses import dataclass, replace

import numpy as np

from reldsl.engines.learning.regression import PaperSettings, PaperStrategy
from reldsl.engines.learning.strategy import SAMPLING_PART
from reldsl.engines.learning.survey import Survey
from reldsl.engines.pdem import GF_POINTS, GF_WARNING, PARTITION
from reldsl.engines.settings import key, whole
from reldsl.estimates.estimate import Estimate
from reldsl.estimates.evolved import Evolved
from reldsl.numerics.arrays import Array
from reldsl.sampling.partition import TailPartition, gf_partition
from reldsl.sampling.weighted import Weighted

_MAX_VALUES = 2**25
_ROI_TOLERANCE = 1e-2


@dataclass(frozen=True)
class DensitySettings(PaperSettings):
    partition: str = key("tail", PARTITION)
    # Representative points of the final estimate.
    samples: int | None = key(None, whole(16, 2**22))


def interest_boundary(mean: Array, probabilities: Array) -> float:
    """The margin below which lie the points that carry all but a trace of the expected pf."""
    order = np.argsort(mean)
    carried = np.cumsum(probabilities[order])
    return max(
        0.0, float(mean[order][np.searchsorted(carried, (1 - _ROI_TOLERANCE) * carried[-1])])
    )


class DensityStrategy(PaperStrategy):
    settings: DensitySettings

    def finish(self, survey: Survey) -> Estimate | None:
        count, wanted = self.settings.samples or 2**15, SAMPLING_PART * self.settings.target_cov
        while True:
            partition = TailPartition.around(survey.mixture, count, self.rng).assigned()
            evolved = Evolved.of(partition, survey.model.margin(partition.points))
            count *= 2
            if (
                self.settings.samples
                or evolved.cov <= wanted
                or 2 * partition.points.size > _MAX_VALUES
            ):
                return self.conclude(survey, evolved)

    def textbook_points(self, survey: Survey) -> Weighted:
        return gf_partition(self.settings.samples or GF_POINTS, survey.points.shape[1], self.rng)

    def conclude(self, survey: Survey, evolved: Evolved) -> Estimate:
        estimate = survey.estimate(evolved.pf, evolved.cov)
        estimate = replace(estimate, failures=evolved.failures, curve=evolved.curve)
        if self.settings.partition == "tail":
            return estimate
        partition = self.textbook_points(survey)
        textbook = Evolved.of(partition, survey.model.margin(partition.points))
        warning = GF_WARNING.format(count=len(textbook.failures)) + f" That gives {evolved.pf:.3g}."
        low, high = survey.estimate().interval or (0.0, 1.0)
        interval = min(low, textbook.pf), max(high, textbook.pf)
        shown = replace(estimate, pf=textbook.pf, cov=None, interval=interval, curve=textbook.curve)
        return shown.ended("partition", warning)
