"""Work in blocks and on several cores gives what it gives in one piece."""

import threading

import numpy as np
import pytest
from helpers import ROOT, same_fields
from hypothesis import given
from hypothesis import strategies as st

import reldsl
from reldsl.problem.gradient import Gradient
from reldsl.problem.graph import Program
from reldsl.support import memory, threads
from reldsl.support.memory import Room
from reldsl.support.threads import map_on_cores


@given(st.integers(0, 10**6), st.integers(0, 10**7), st.sampled_from(Room))
def test_blocks_cover_each_row_once_and_fit_their_room(count, width, room):
    count = min(count, 200 * room.rows(width))
    blocks = room.blocks(count, width)
    assert [own.start for own in blocks] == [0, *(own.stop for own in blocks[:-1])]
    assert blocks[-1].stop == count
    assert all(
        own.stop - own.start == 1 or (own.stop - own.start) * width <= room.values for own in blocks
    )


def test_a_formula_and_its_gradient_are_the_same_in_blocks(rng, monkeypatch):
    problem = reldsl.compile("""const t = range(1, 300)
        a[3] ~ Normal(mean = 0, std = 1)
        limit g fails when a[1] * sin(t) + a[2] * cos(t / 3) >= 4 + a[3] over t""")._compiled.problem
    u, program = rng.standard_normal((101, 3)), Program([problem.margin, *problem.passage.leaves])

    def computed():
        gradients = Gradient(problem.vector, problem.margin)(u)
        return [*program(problem.vector.to_physical(u), len(u)), gradients]

    whole = computed()
    monkeypatch.setattr(memory, "BUDGET", 100_000)
    for parted, expected in zip(computed(), whole, strict=True):
        np.testing.assert_array_equal(parted, expected)


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(threads, "core_count", lambda: 2)


def test_results_keep_their_order_and_calls_may_nest(two_cores):
    def row(i):
        return map_on_cores(lambda j: 10 * i + j, range(5))

    assert map_on_cores(row, range(7)) == [[10 * i + j for j in range(5)] for i in range(7)]


@pytest.mark.parametrize("is_in_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(is_in_caller, two_cores):
    caller, both_began = threading.current_thread(), threading.Barrier(2, timeout=30)

    def work(_):
        both_began.wait()
        if (threading.current_thread() is caller) == is_in_caller:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        map_on_cores(work, range(2))


def test_a_sample_is_the_same_on_any_number_of_cores(monkeypatch):
    model, results = reldsl.compile(ROOT / "models" / "linear_100.rel"), []
    for count in (1, 3):
        monkeypatch.setattr(threads, "core_count", lambda count=count: count)
        results.append(model.solve(target_cov=0.015))
    assert same_fields(*results)
