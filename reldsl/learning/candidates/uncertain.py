"""The points of the tracked population whose side of the boundary is open."""

from reldsl.learning.belief import Belief
from reldsl.learning.candidates.base import Candidates, CandidateSource


class UncertainPoints(CandidateSource):
    def draw(self, belief: Belief, last: Candidates | None = None) -> Candidates:
        uncertain = belief.population.uncertain
        return Candidates(
            belief=belief,
            points=uncertain.points,
            mean=uncertain.mean,
            std=uncertain.std,
            weights=uncertain.weights,
            covariance=uncertain.covariance,
            pf=belief.population.pf,
        )
