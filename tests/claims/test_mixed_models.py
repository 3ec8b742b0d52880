"""A few of the benchmark's models that mix features, against their exact answers."""

import pytest

from benchmarks.mixed import FEATURES, FURTHER_FEATURES, Mixed, judged

# Between them they have every feature. The last has observations, and a mode that governs only amid its sweep.
SEEDS = [47, 12, 11, 23, 25, 29, 36, 37, 227]


def test_the_seeds_have_every_feature():
    assert set().union(*(Mixed(seed).features for seed in SEEDS)) == {*FEATURES, *FURTHER_FEATURES}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("seed", SEEDS)
def test_every_claim_is_right(seed):
    # Three standard errors: of so many 95 % intervals along an axis, some miss by chance.
    found = judged(seed, stretch=1.5)
    assert found.claims["interval"] and found.right == found.claims, found.in_words
