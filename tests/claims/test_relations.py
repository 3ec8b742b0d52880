"""Changes to a model that must not change its answer, or must change it one way."""

import numpy as np
import pytest
from helpers import KRIGING_METHODS, bound, same_fields

import reldsl

R, S = "R ~ LogNormal(mean = 10, cov = 0.12)\n", "S ~ Gumbel(mean = 5, cov = 0.15)\n"
MARGIN = "R - S + 0.3 * sin(S)"
FAILS = "limit g fails when y <= 0"


def margin(R, S):
    return R - S + 0.3 * np.sin(S)


def solved(is_simulated, variables=R + S, limit=FAILS):
    block = (
        "simulator sim { inputs = [R, S], outputs = [y] }" if is_simulated else f"let y = {MARGIN}"
    )
    text = f"{variables}{block}\n{limit}\nrequire beta >= 2.5"
    model = reldsl.compile(text, simulators={"sim": margin} if is_simulated else {})
    return model.solve(target_cov=0.04, cache=False)


@pytest.fixture(scope="module", params=[False, True], ids=["formula", "simulator"])
def plain(request):
    return request.param, solved(request.param)


SAME = {
    "an observation that says nothing": {
        "limit": f"{FAILS}\nobserve 10 ~ Normal(mean = R, std = 1e4)"
    },
    "a condition that always holds": {"limit": f"{FAILS}\nobserve R >= 0"},
    "an axis of one point": {"limit": "const t = [1]\nlimit g fails when y <= 0 * t over t"},
    "another order of declarations": {"variables": S + R},
    "a variable that nothing uses": {"variables": f"{R}Z ~ Normal(mean = 0, std = 1)\n{S}"},
    "a limit state within the first": {"limit": f"{FAILS}\nlimit h fails when y <= -1"},
    "another function of the margin": {"limit": "limit g fails when exp(y) <= 1"},
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("change", SAME)
def test_the_answer_stays(plain, change):
    (is_simulated, first), second = plain, solved(plain[0], **SAME[change])
    assert first.converged and second.converged and first.requirements == second.requirements
    assert abs(np.log(second.pf / first.pf)) < 3 * np.hypot(first.cov, second.cov)
    assert second.importance["S"] == pytest.approx(first.importance["S"], abs=0.06)
    assert not is_simulated or second.calls < 2 * first.calls


@pytest.mark.slow
def test_a_proof_load_lowers_pf_and_leaves_the_prior(plain):
    first, second = plain[1], solved(plain[0], limit=f"{FAILS}\nobserve R >= 9.5")
    assert second.interval[1] < first.interval[0]
    assert second.prior["pf"] == pytest.approx(first.pf, rel=0.2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", KRIGING_METHODS[::-1])
def test_the_unit_of_the_response_moves_no_point(method):
    """A power of two changes no rounding. Learning is needed, so each paper's own tolerances act."""

    def points(unit):
        runs = []

        def scaled(R, S):
            runs.append((R, S))
            return unit * (R - S + 0.6 * np.sin(2 * S))

        keys = {"method": method, "trend": "constant", "max_calls": 13, "cache": False}
        assert bound(scaled, R + S, "R, S").solve(**keys).runs_by["learning"] >= 2
        return np.array(runs)

    assert points(2.0**-30) == pytest.approx(points(2.0**30), rel=1e-6)


def test_a_sweep_of_one_value_is_the_solve_there():
    model = reldsl.compile(f"{R}{S}threshold c = 0\nlimit g fails when {MARGIN} <= c")
    assert same_fields(model.sweep("c", [0.5])[0], model.with_values(c=0.5).solve())
