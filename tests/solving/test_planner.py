import pytest
from helpers import X, bound, solve

import reldsl

LIMIT = "limit g fails when X >= 2\n"


@pytest.mark.parametrize(
    ("options", "keys", "method"),
    [
        ("", {}, "active"),
        ("discontinuous = true", {}, "agpc_is"),
        ("vectorized = true, cache = false", {"max_calls": 200}, "active"),
        ("", {"max_calls": 10**6}, "importance"),
    ],
)
def test_auto_weighs_the_simulator_and_the_budget(options, keys, method):
    plan = bound(abs, options=options)._plan(keys)
    assert plan.method == method
    assert plan.reason.startswith(f"{method}, because")


def test_auto_weighs_the_dimension():
    model = bound(abs, "X[400] ~ Normal(mean = 0, std = 1)\n")
    assert {model._plan(keys).method for keys in ({}, {"max_calls": 10**6})} == {"subset"}


def test_idle_workers_get_advice_but_change_nothing():
    plan = bound(abs)._plan({"workers": 8})
    assert plan.settings.batch == 1
    assert "set batch = 8" in plan.advice[0]
    assert not bound(abs)._plan({"workers": 8, "batch": 8}).advice


def test_another_method_drops_the_keys_that_are_not_its_own():
    model = reldsl.compile(
        f"{X}{LIMIT}solver {{ method = ktimser, batch = adaptive, band = 0.1, seed = 4 }}"
    )
    assert model.solve(method="form").seed == 4
    assert model._plan({"method": "cfak_mcs"}).settings.batch == 1
    assert model.solve(method="AUTO").method == "importance"


@pytest.mark.parametrize(
    "keys",
    [
        {"method": "form", "samples": 10},
        {"batch": 2},
        {"samples": 100},
        {"method": "nope"},
        {"seed": -1},
        {"seed": 1.5},
        {"seed": True},
        {"target_cov": 0},
        {"target_cov": "small"},
        {"workers": 0},
        {"sed": 1},
    ],
)
def test_a_bad_or_ignored_key_is_an_error(keys):
    with pytest.raises(reldsl.ModelError, match=list(keys)[-1]):
        solve(X + LIMIT, **keys)
