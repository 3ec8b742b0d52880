"""`active` for a model with evidence or an axis: one Kriging of the outputs serves all of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from reldsl.estimates.estimate import MethodChange
from reldsl.learning.answers import Handover
from reldsl.learning.belief import Belief
from reldsl.learning.driving import RecipeMaker
from reldsl.learning.models.features import Features
from reldsl.learning.models.outputs import OutputKriging
from reldsl.learning.recipe import Checks, Recipe
from reldsl.methods.parts.learner_settings import KrigingSettings
from reldsl.methods.updating.steering import Steering
from reldsl.problem.graph import Node, apply, needs_simulator
from reldsl.problem.query import Target
from reldsl.responses.black_box import BlackBox
from reldsl.sampling.streams import substream
from reldsl.surrogates.gaussian import MarginModel


class _KrigingForAll(OutputKriging):
    """Of very many outputs, those of the evidence and of early places may get a fit of their own too."""

    others: Sequence[Node] = ()

    def fit(self, beliefs: Sequence[Belief], review: bool) -> list[MarginModel | None]:
        first = beliefs[0]
        others = [
            replace(
                first,
                target=Target(node),
                runs=self._box.with_margins_of(node, first.runs),
                forecasts=(),
            )
            for node in self.others
        ]
        return super().fit([*beliefs, *others], review)[: len(beliefs)]


def _other_margins(box: BlackBox) -> list[Node]:
    problem = box.responses.problem
    nodes = [
        apply("sum", n) if n.length else n
        for n in (problem.evidence.nodes if problem.evidence else ())
    ]
    for leaf in (own for own in (problem.passage.leaves if problem.passage else ()) if own.length):
        nodes += [apply("index", leaf, detail=leaf.size * third // 3) for third in (1, 2)]
    return [node for node in nodes if needs_simulator(node)]


def updating_recipe(
    plain: RecipeMaker, box: BlackBox, settings: KrigingSettings, rng: np.random.Generator
) -> Recipe:
    """The `plain` recipe takes over a rough response if nothing is observed."""
    features = Features(box)
    kriging = _KrigingForAll(
        box, features, settings.kernel, settings.trend, substream(rng, "surrogate")
    )
    kriging.others = _other_margins(box)

    def hand_over(cause: str) -> Handover:
        return Handover(
            MethodChange("active", f"It learnt pf alone, because {cause}."),
            plain(box, settings, rng),
        )

    steering = Steering(box, features, settings, hand_over, rng)
    checks = Checks(before_learning=(steering.look, steering.answer))
    return replace(plain(box, settings, rng), surrogate=kriging, checks=lambda: checks)
