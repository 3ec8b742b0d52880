"""What a finished learner's surrogate says of events for which it chose no runs."""

import numpy as np

from reldsl.estimates.estimate import Estimate
from reldsl.learning.checks.planes import Planes
from reldsl.learning.frame import PosteriorFrame
from reldsl.learning.models.composed import ComposedMargin
from reldsl.learning.models.crashes import WithCrashes
from reldsl.learning.tracker import Tracker
from reldsl.problem.graph import Node
from reldsl.responses.black_box import BlackBox
from reldsl.responses.responses import Responses
from reldsl.surrogates.gaussian import MarginModel

# For what no posterior knows of. It is twice a solve's default, as no guard has looked here.
_UNSEEN_COV = 0.02


def model_of(margin: Node, estimate: Estimate, box: BlackBox | None = None) -> MarginModel | None:
    """The surrogate of this margin; None unless the estimate's has the outputs behind it."""
    model = estimate.surrogate
    return model.of_margin(margin, box) if isinstance(model, ComposedMargin | WithCrashes) else None


def estimate_of(
    margin: Node, responses: Responses, system: Estimate, rng: np.random.Generator
) -> Estimate | None:
    if (model := model_of(margin, system)) is None or system.learning is None:
        return None
    runs = system.learning.evaluated[0]
    tracker, frame = (
        Tracker(responses, False, _UNSEEN_COV, rng),
        PosteriorFrame.standard(responses.dimension),
    )
    population = tracker.search(model, responses.problem.asking(margin), runs)
    if not population.sums.total:
        return None
    if 0 < population.pf < 1:
        return population.estimate()
    planes = Planes(responses.problem.vector.zero_scores(), True, rng)
    open_ = max(
        planes.bound(frame.around(system.posterior) if system.posterior else frame, runs),
        abs(population.expected - population.pf),
    )
    interval = (1 - open_, 1.0) if population.pf else (0.0, open_)
    return Estimate(float(population.pf > 0), None, interval)
