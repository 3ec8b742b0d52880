"""What can be chosen for a Kriging model of one output, and a fit with such a choice."""

from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import NamedTuple

from reldsl.surrogates.kernels import KERNEL_NAMES
from reldsl.surrogates.kriging import Kriging
from reldsl.surrogates.trends import EXACT_MISFIT, Warp

POLYNOMIALS = ("constant", "linear", "radial", "quadratic")
# The polynomial of each piece, and whether the response is their least or their greatest.
PIECES = {
    f"{name} {kind}": (kind, sign)
    for name, sign in (("least", 1.0), ("greatest", -1.0))
    for kind in ("linear", "curved")
}
SPACINGS = {"additive": 1.5, "fine additive": 0.3}
TRENDS = (*POLYNOMIALS[1:], *SPACINGS, "index", "squares", *PIECES)
# Not among those, since it is tried only during an audit.
MODES = "modes"
# Nor is this, which is tried only where the whole body of the distribution is to be known.
CHAOS = "sparse chaos"
_TREND_NAMES = {
    MODES: "worst-of-modes",
    "radial": "radial quadratic",
    "quadratic": "diagonal quadratic",
    "index": "single-index",
    "squares": "squared-ridge",
    **{name: "piecewise " + ("linear" if "linear" in name else "quadratic") for name in PIECES},
}
WARPS = ("none", "log", "shifted")
_SPACE_NAMES = {"normal": "normal scores", "physical": "physical values"}


class Stage(IntEnum):
    """How far the search for a fit goes. Each stage has the rivals of those before it."""

    USUAL = 0
    # Learning is slow, so learnt axes could save more runs than their audit costs.
    STRUGGLING = 1
    # An audit is under way, and far from its end.
    AUDITED = 2


class Aid(StrEnum):
    """What a fit has beside the runs' values, as its description ends."""

    NONE = ""
    # As its last input.
    APPROXIMATION = ", guided by its approximation"
    GRADIENT = ", with its gradients"


class Choice(NamedTuple):
    kernel: str
    space: str
    trend: str
    warp: str
    has_axes: bool = False
    aid: Aid = Aid.NONE

    @property
    def needs_audit(self) -> bool:
        """Whether so much of it is searched for that its own variance is too small."""
        return self.has_axes or self.trend == MODES

    @property
    def in_words(self) -> str:
        response = {"none": "", "log": " of its logarithm", "shifted": " of its shifted logarithm"}
        *order, space = self.space.split()
        space = " ".join([*order, _SPACE_NAMES[space]])
        kernel = f"{KERNEL_NAMES[self.kernel]} kernel" + " with learnt axes" * self.has_axes
        trend = _TREND_NAMES.get(self.trend, self.trend)
        return f"Kriging{response[self.warp]} on {space}: {kernel}, {trend} trend{self.aid}"


@dataclass(frozen=True)
class FittedKriging:
    choice: Choice
    warp: Warp
    kriging: Kriging
    score: float

    @property
    def axis_count(self) -> int:
        axes = self.kriging.hyper.axes
        return 0 if axes is None else axes.shape[1]

    @property
    def is_exact(self) -> bool:
        factors = self.kriging.factors
        return factors.variance < EXACT_MISFIT and factors.free > 1.5


def better(incumbent: FittedKriging, rival: FittedKriging | None) -> FittedKriging:
    return rival if rival is not None and rival.score > incumbent.score else incumbent
