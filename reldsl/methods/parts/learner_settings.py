"""The solver keys that learning engines have in common."""

from dataclasses import dataclass

from reldsl.learning.acquisition import Batch
from reldsl.learning.estimators import ErrorBudget
from reldsl.methods.parts.settings import (
    FLAG,
    FRACTION,
    CommonSettings,
    Rule,
    either,
    key,
    one_of,
    whole,
)
from reldsl.surrogates.kernels import KERNELS

FIXED_BATCH = whole(1, 200)
BATCH = either(FIXED_BATCH, one_of("adaptive", "rolling"))
VARIANT = one_of("enhanced", "published")
# An adaptive batch ends where a point gains this part of the first (ε_G of k-TIMSER eq. 35).
LEAST_GAIN = 0.2
# Ours ends at this size too, beyond which a fit would have changed the picks.
_LARGEST_ADAPTIVE = 12
_ONE_AT_A_TIME = Rule("1, for the paper adds one run at a time", whole(1, 1).read)
_NO_REUSE = Rule(
    "false, for the paper starts from its own first design",
    lambda value: False if FLAG.read(value) is False else None,
)


@dataclass(frozen=True)
class LearningSettings(CommonSettings):
    max_calls: int | None = key(1000, whole(1))
    target_cov: float = key(0.02, FRACTION)
    batch: int | str = key(1, BATCH)
    reuse: bool = key(True, FLAG)

    @property
    def budget(self) -> ErrorBudget:
        return ErrorBudget(self.target_cov)

    @property
    def batch_rule(self) -> Batch:
        if isinstance(self.batch, int):
            return Batch(self.batch)
        return Batch(_LARGEST_ADAPTIVE, LEAST_GAIN) if self.batch == "adaptive" else Batch()


@dataclass(frozen=True)
class KrigingSettings(LearningSettings):
    kernel: str = key("auto", one_of("auto", *KERNELS))
    trend: str = key("auto", one_of("auto", "constant", "linear", "quadratic"))


@dataclass(frozen=True)
class EnhancedSettings(KrigingSettings):
    variant: str = key("enhanced", VARIANT)
    stop: str = key("early", one_of("early", "paper"))


@dataclass(frozen=True)
class DensitySettings(EnhancedSettings):
    partition: str = key("tail", one_of("tail", "gf"))
    # Representative points of the final estimate.
    samples: int | None = key(None, whole(16, 2**22))


@dataclass(frozen=True)
class PublishedSettings(LearningSettings):
    variant: str = key("published", VARIANT)
    # The limit on the sampling c.o.v. in AK-MCS, CFAK-MCS and RASA.
    target_cov: float = key(0.05, FRACTION)
    batch: int | str = key(1, _ONE_AT_A_TIME)
    reuse: bool = key(False, _NO_REUSE)
