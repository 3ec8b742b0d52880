import numpy as np
import pytest

from reldsl.learning.checks.dips import _EVIDENCE, hollow_evidence

ISLAND = np.array([2.0, -1.0, 0.5])


def smooth(u):
    return 4 - u[:, 0] + 0.1 * u[:, 1] ** 2 + 0.3 * np.tanh(u[:, 2])


def with_an_island(u):
    return smooth(u) - 4 * np.exp(-((u - ISLAND) ** 2).sum(axis=1) / (2 * 0.7**2))


def likeliest_hollow(margin, seed):
    """Its centre and evidence, from safe runs of which the nearest lie on the island's rim."""
    rng = np.random.default_rng(seed)
    ways = rng.standard_normal((4, 3))
    rim = ISLAND + 1.3 * ways / np.linalg.norm(ways, axis=1)[:, None]
    u = 1.5 * rng.standard_normal((40, 3))
    u = np.vstack([rim, u[np.linalg.norm(u - ISLAND, axis=1) > 1.3]])
    u = u[with_an_island(u) > 0]
    centres = rng.uniform(-3, 3, (4000, 3))
    evidence = hollow_evidence(u, margin(u), centres, smooth(centres))
    return centres[evidence.argmax()], evidence.max()


@pytest.mark.parametrize("seed", range(5))
def test_safe_runs_on_a_rim_point_into_the_island(seed):
    centre, evidence = likeliest_hollow(with_an_island, seed)
    assert evidence > _EVIDENCE
    assert with_an_island(centre[None])[0] < 0


@pytest.mark.parametrize("seed", range(5))
def test_a_smooth_response_shows_no_hollow(seed):
    assert likeliest_hollow(smooth, seed)[1] < _EVIDENCE
