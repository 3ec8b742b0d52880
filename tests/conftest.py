import gc
import itertools
import os
import signal
import threading

# The tests run in two processes; more threads than cores would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

pytest.register_assert_rewrite("invariants", "helpers")

import invariants
from hypothesis import settings

from reldsl.simulators.running.executors import Lanes
from reldsl.simulators.storing.database import Database
from reldsl.studies.study import Study

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    seen = set()
    for item in items:
        if item.get_closest_marker("slow_after_first"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)


def pytest_collection_finish():
    # Else every full collection walks all the modules and tests.
    gc.freeze()


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    """A background job ignores Ctrl-C, and importing dask-jobqueue takes it over."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def checked_results(monkeypatch, request):
    """Every result must keep the invariants. Findings take longer, and are read for a quick test's first."""
    count = itertools.count(bool(request.node.get_closest_marker("slow")))

    def checked(study, compiled, plan, *rest, unchecked=Study.result):
        result = unchecked(study, compiled, plan, *rest)
        invariants.check_result(result, compiled.problem, plan)
        if next(count) == 0:
            invariants.check_findings(result)
        return result

    monkeypatch.setattr(Study, "result", checked)


@pytest.fixture(autouse=True)
def turns_at_the_store(monkeypatch):
    """While runs roll, no thread may use the store out of turn. It would go wrong only once in a while."""

    def begin(lanes, executor, unwatched=Lanes.__init__):
        unwatched(lanes, executor)
        # Unlike a plain lock, it knows who holds it.
        lanes.turn = threading.RLock()

        def in_turn(database, unchecked=Database._explaining):
            assert lanes.turn._is_owned(), "the store is used out of turn"
            return unchecked(database)

        def end(close=lanes.close):
            watching.undo()
            close()

        watching.setattr(Database, "_explaining", in_turn)
        lanes.close = end

    monkeypatch.setattr(Lanes, "__init__", begin)
    with pytest.MonkeyPatch.context() as watching:
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(1)
