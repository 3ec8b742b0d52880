"""Finds the failure regions of a function, for an importance density to start from."""

from collections.abc import Sequence

import numpy as np

from reldsl.sampling.chains import run_chains
from reldsl.sampling.levels import Level, descend, last_level
from reldsl.sampling.mixture import fit_gaussians, wide_scale
from reldsl.sampling.proposal import Proposal, Region
from reldsl.sampling.sample import Sample, effective_size, systematic
from reldsl.support.arrays import Array, PointFunction, squared_norms
from reldsl.support.memory import Room

# Points of a chain that are worth one independent point.
_CHAIN_THINNING = 8
# Chains keep all their steps. In thousands of dimensions there is room for few, and gradients shape a region.
_SETTLING_STEPS, _SHAPING_STEPS = 12, 14
_GRADIENTS_FROM_DIMENSION = 16
_GRADIENTS = 20
# In fewer dimensions a sample shows its own covariance, and blurred hints do little harm.
_BLURRED_FROM_DIMENSION = 300
_GRADIENT_STEP = 0.05
_MAX_HINTS = 8
# Of the gradients' squares: the share that makes a direction a hint, and that from which it leads.
_LEAST_OF_A_HINT, _LEADING = 0.003, 0.5
# A failure point whose weight is this many times pf lies in a region of its own.
_UNCOVERED = 30.0
# A union may miss this share through the bend of its boundaries. More means that regions are absent.
_MOST_MISSED = 0.2
_MAX_NEW_REGIONS = 6
_FAR = 11.0


class Explorer:
    def __init__(
        self,
        margin: PointFunction,
        dimension: int,
        size: int,
        floor: float,
        rng: np.random.Generator,
        gradient: PointFunction | None = None,
    ) -> None:
        """`size` is the number of points a level; below the probability `floor` a search ends.
        `gradient` is the margin's, where that is cheaper than differences."""
        self._margin, self._dimension, self.size = margin, dimension, size
        self._floor, self._rng, self._gradient = floor, rng, gradient
        self.proposal = Proposal(dimension)
        # For each guide that led to no failure, a bound on its probability.
        self._unreached: list[float] = []

    @property
    def bound(self) -> float:
        """A bound on pf, if no region was found."""
        return sum(self._unreached) or 3 / self.size

    def follow(self, guides: Sequence[PointFunction], breadth: int = 1) -> None:
        """Subset simulation along each branch, with so many times the usual points."""
        size = Room.SAMPLE.rows(self._dimension, self.size, breadth * self.size)
        for guide in guides:
            level = self._descend(guide, 1.0, size)
            if level.failed.any():
                self._add(guide, level.points[level.failed], level.pf, size)
                continue
            # A flat margin gives chains nothing to follow; a wider density may reach its edge.
            bound = level.probability
            for scale in (2.0, 4.0) if bound > self._lowest() else ():
                level = self._descend(guide, scale)
                if level.failed.any():
                    seeds = self._settle(guide, scale * level.points[level.failed])
                    self._add(guide, seeds, _rough_probability(seeds), self.size)
                    break
            else:
                self._unreached.append(3 * _CHAIN_THINNING * bound / self.size)

    def start_from(self, failures: Sample, pf: float) -> None:
        """Takes a sample of failure points, drawn by chains, as its first region."""
        effective = max(effective_size(failures.weights) / _CHAIN_THINNING, 2.0)
        self.proposal.regions.append(
            Region(fit_gaussians(failures, effective, self._rng), pf, None, effective)
        )

    def adopt(self, region: Region) -> bool:
        """Takes a region that was found by other means. Says whether it will do: whether it
        covers most of the failure points that an independent walk down the whole margin ends on."""
        self.proposal.regions.append(region)
        level = self._descend(self._margin, 1.0)
        failures = level.points[level.failed]
        missed = failures[self._excess(failures) > _UNCOVERED]
        if len(missed) > _MOST_MISSED * len(failures):
            return False
        if len(missed):
            self._add(self._margin, missed, region.probability / 4, self.size)
        return True

    def _lowest(self) -> float:
        return max(self._floor, 1e-4 * self.proposal.probability)

    def _descend(self, guide: PointFunction, scale: float, size: int = 0) -> Level:
        def scaled(u: Array) -> Array:
            return guide(u if scale == 1 else scale * u)

        first = self._rng.standard_normal((size or self.size, self._dimension))
        floor = self._lowest() ** (1 / scale**2)
        return last_level(descend(scaled, first, scaled(first), self._rng, floor=floor))

    def sweep(self, count: int, known: Array | None = None) -> None:
        """Looks where no gradient leads: far out, along the axes, opposite the regions found,
        and at `known` failure points."""
        dimension, rng = self._dimension, self._rng
        pf = self.proposal.probability or 1e-20
        widest = wide_scale(pf, min(dimension, 4))
        scales = np.exp(rng.uniform(0, np.log(1.2 * widest), (count, 1)))
        probes = [rng.standard_normal((count, dimension))]
        probes[0] *= scales
        if self.proposal.regions:
            probes.append(-self.proposal.mixture().sample(count // 8, rng))
        reach = min(_FAR, np.sqrt(2 * np.log(1e3 / pf)))
        found = [points[self._margin(points) <= 0] for points in probes]
        for radius in reach * np.array([1, -1, 0.7, -0.7]) if dimension <= 2000 else ():
            axes = radius * np.eye(dimension)
            found.append(axes[self._margin(axes) <= 0])
        if known is not None and len(known):
            self.cover(known)
        self.cover(np.concatenate(found))

    def cover(self, failures: Array) -> bool:
        """Gives a region to those failure points that have none; says whether there were any."""
        regions = len(self.proposal.regions)
        if self.proposal.regions and len(failures):
            # What the wide density alone accounts for has yet to be looked at.
            failures = failures[self.proposal.mixture().parts(failures)[-1] > 0.5]
        if not len(failures):
            return False
        nearest = failures[np.argsort(squared_norms(failures))[: self.size // 5]]
        settled = self._settle(self._margin, nearest)
        for _ in range(_MAX_NEW_REGIONS):
            excess = self._excess(settled)
            if excess.max() < _UNCOVERED:
                break
            seeds = settled[excess >= max(_UNCOVERED, excess.max() / 1e3)]
            guess = self.proposal.probability / 4 or _rough_probability(seeds)
            if not self._add(self._margin, seeds, guess, self.size):
                break
            settled = settled[excess < excess.max()]
            if not len(settled):
                break
        return len(self.proposal.regions) > regions

    def _excess(self, points: Array) -> Array:
        if not self.proposal.regions:
            return np.full(len(points), np.inf)
        return self.proposal.mixture().weights(points) / self.proposal.probability

    def _chains(self, wanted: int, steps: int) -> int:
        """So many, if there is room for their points and a copy."""
        return min(wanted, Room.LARGEST.rows(2 * steps * self._dimension))

    def _settle(self, guide: PointFunction, points: Array) -> Array:
        """Lets far-out failure points drift to the likely part of their region."""
        count = self._chains(self.size // 5, _SETTLING_STEPS)
        points = points[systematic(np.ones(len(points)), count, self._rng)]
        scale = 0.3
        for _ in range(4):
            chains = run_chains(
                guide, 0.0, points, np.zeros(len(points)), _SETTLING_STEPS, self._rng, scale
            )
            points, scale = chains.points[-1], chains.scale
        return points

    def _add(self, guide: PointFunction, seeds: Array, pf: float, size: int) -> bool:
        rng = self._rng
        count = self._chains(size // 10, _SHAPING_STEPS)
        seeds = seeds[systematic(np.ones(len(seeds)), count, rng)]
        chains = run_chains(guide, 0.0, seeds, np.zeros(len(seeds)), _SHAPING_STEPS, rng, 0.4)
        points = chains.points[4:].reshape(-1, self._dimension)
        if guide is not self._margin:
            # A branch is a guide only: the model itself says what fails.
            fails = self._margin(points) <= 0
            points, pf = points[fails], pf * float(fails.mean())
        if not len(points):
            return False
        hints = self._gradient_directions(guide, points)
        if hints is not None:
            self._stir(guide, points, hints)
        effective = max(len(points) / _CHAIN_THINNING, 2.0)
        density = fit_gaussians(Sample.evenly(points), effective, rng, hints)
        self.proposal.regions.append(Region(density, max(pf, 1e-150), hints, effective))
        return True

    def _stir(self, guide: PointFunction, points: Array, hints: Array) -> None:
        """Long moves across the directions that matter, where short chains have hardly mixed. In place."""
        for kept in (0.0, 0.5, 0.8):
            accepted = 0
            for block in Room.BLOCK.split(points, self._dimension):
                moved = kept * block + np.sqrt(1 - kept**2) * self._rng.standard_normal(block.shape)
                moved += (block - moved) @ hints @ hints.T
                is_inside = guide(moved) <= 0
                block[is_inside], accepted = moved[is_inside], accepted + is_inside.sum()
            if accepted > 0.95 * len(points):
                break

    def _gradient_directions(self, guide: PointFunction, points: Array) -> Array | None:
        """In many dimensions a few gradients show the directions that a sample only blurs."""
        if self._dimension < _GRADIENTS_FROM_DIMENSION:
            return None
        units, chosen = [], points[self._rng.choice(len(points), _GRADIENTS)]
        exact = self._gradient if guide == self._margin else None
        differenced = (forward_gradient(guide, point, _GRADIENT_STEP) for point in chosen)
        for gradient in exact(chosen) if exact else differenced:
            length = np.linalg.norm(gradient)
            if 0 < length < np.inf:
                units.append(gradient / length)
            if len(units) == 3 and abs(units[0] @ units[1]) * abs(units[0] @ units[2]) > 1 - 1e-6:
                break
        if not units:
            return None
        _, strengths, directions = np.linalg.svd(units, full_matrices=False)
        shares = strengths**2 / len(units)
        is_blurred = (shares > _LEAST_OF_A_HINT).sum() > _MAX_HINTS and shares[0] > _LEADING
        if exact and is_blurred and self._dimension > _BLURRED_FROM_DIMENSION:
            mean = self._mean_gradient(exact, points, directions[0])
            if mean is not None:
                return mean[:, None]
        return directions[shares > _LEAST_OF_A_HINT][:_MAX_HINTS].T

    def _mean_gradient(self, gradient: PointFunction, points: Array, lead: Array) -> Array | None:
        """Its direction, at fresh points as far along the `lead` as these; None if it has none.

        In a long sum of skewed terms each gradient leans towards its own point, and so is no direction
        for the others. That cancels between mirrored points.
        """
        noise = self._rng.standard_normal((_GRADIENTS, self._dimension))
        centre = np.mean(points @ lead) * lead
        for _ in range(2):
            total = gradient(np.concatenate([centre + noise, centre - noise])).sum(axis=0)
            if not 0 < (length := np.linalg.norm(total)) < np.inf:
                return None
            centre = np.mean(points @ total) / length**2 * total
        return total / length


def forward_gradient(function: PointFunction, point: Array, step: float) -> Array:
    dimension, values = len(point), []
    for rows in Room.BLOCK.blocks(dimension, dimension):
        values.append(
            function(point + step * np.eye(rows.stop - rows.start, dimension, rows.start))
        )
    with np.errstate(invalid="ignore"):
        return (np.concatenate(values) - function(point[None])) / step


def _rough_probability(points: Array) -> float:
    excess = max(float(squared_norms(points).mean()) - points.shape[1], 0.0)
    return float(np.exp(-excess / 2))
