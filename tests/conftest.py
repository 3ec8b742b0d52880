import gc
import itertools
import os
import signal

# The tests run in two processes; more threads than cores would only slow them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pytest

pytest.register_assert_rewrite("invariants", "helpers")

import invariants
from hypothesis import settings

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


@pytest.fixture
def rng():
    return np.random.default_rng(1)
