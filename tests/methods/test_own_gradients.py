"""A simulator's own derivatives, for FORM, SORM and Kriging."""

import numpy as np
import pytest
from helpers import assert_hits
from scipy.special import ndtr

import reldsl

TIE = """
P ~ LogNormal(median = 1, cov = 0.10025) [kN]
A ~ LogNormal(median = 1, cov = 0.05003) [cm^2]
const factor = 1
simulator s {{ inputs = [P [{}], factor, A [{}]], outputs = [y, slopes[3]] }}
gradient(y) = slopes
limit g fails when y >= {}
"""
FIELD = """
const s = range(1, 64) / 64
k[64] ~ LogNormal(median = 1, cov = 0.4)
correlation(k) = exponential(s, length = 0.3)
"""
SIMULATED = """
simulator bar { inputs = [k], outputs = [y, slopes[64]] }
gradient(y) = slopes
limit g fails when y >= 2.6
"""


def tie(wrong=(1, 1, 1), noise=0.0):
    def run(P, factor, A):
        slopes = np.array([factor / A, P / A, -factor * P / A**2]) * wrong
        return {"y": factor * P / A * (1 + noise * np.sin(1e7 * P)), "slopes": slopes}

    return run


def bar(k):
    return {"y": np.mean(1 / k), "slopes": -1 / k**2 / 64}


def of_tie(function, units=("kN", "cm^2", 1.5)):
    return reldsl.compile(TIE.format(*units), simulators={"s": function})


@pytest.mark.parametrize("units", [("kN", "cm^2", 1.5), ("N", "m^2", 1.5e7)])
@pytest.mark.parametrize("method", ["form", "sorm", "active"])
def test_slopes_are_in_the_units_of_the_ports(method, units):
    result = of_tie(tie(), units).solve(method=method, cache=False)
    assert result.converged and result.pf == pytest.approx(1.436e-4, rel=0.02)
    assert not any("gradient" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ((-1, -1, -1), "it seems to be -1 times"),
        ((1, 1, -1), "its slope by A seems to be -1 times"),
        ((1000, 1, 1), "its slope by P seems to be 1e+03 times"),
        ((0, 0, 0), "is not used."),
    ],
)
@pytest.mark.parametrize("method", ["form", "active"])
def test_a_wrong_gradient_is_named_and_left_out(method, wrong, words):
    result = of_tie(tie(wrong)).solve(method=method, cache=False)
    assert result.converged and result.pf == pytest.approx(1.436e-4, rel=0.03)
    assert sum(words in warning for warning in result.warnings) == 1


def test_a_little_noise_is_not_taken_for_a_wrong_gradient():
    result = of_tie(tie(noise=0.006)).solve(method="form", max_calls=5, cache=False)
    assert result.calls == 5 and not any("gradient" in warning for warning in result.warnings)


def test_form_on_a_field_takes_a_few_runs_and_sorm_one_for_each_variable():
    model = reldsl.compile(FIELD + SIMULATED, simulators={"bar": bar})
    formula = reldsl.compile(FIELD + "limit g fails when mean(1 / k) >= 2.6")
    assert model._compiled.problem.vector.dimension == 64
    form, sorm = (model.solve(method=method, cache=False) for method in ("form", "sorm"))
    assert form.converged and form.calls < 30 and sorm.calls <= form.calls + 64
    assert form.beta == pytest.approx(formula.solve(method="form").beta, abs=0.005)
    assert sorm.pf == pytest.approx(formula.solve(method="sorm").pf, rel=0.03)
    assert sorm.pf > 1.3 * form.pf


def test_form_still_finds_the_mirror_image_of_its_design_point():
    def sway(x):
        return {"y": abs(x.sum() + 0.1), "slopes": np.sign(x.sum() + 0.1) * np.ones(16)}

    text = "x[16] ~ Normal(mean = 0, std = 1)\nsimulator s { inputs = [x], outputs = [y, slopes[16]] }\n"
    model = reldsl.compile(
        f"{text}gradient(y) = slopes\nlimit g fails when y >= 12", simulators={"s": sway}
    )
    result = model.solve(method="form", cache=False)
    assert result.pf == pytest.approx(ndtr(-11.9 / 4) + ndtr(-12.1 / 4), rel=0.01)


def test_gradients_pass_through_a_chain_a_vector_and_a_formula_of_outputs():
    text = """
    x[2] ~ Normal(mean = 0, std = 1)
    Z ~ Normal(mean = 0, std = 1)
    simulator first { inputs = [x], outputs = [v[2], dv[4]] }
    gradient(v) = dv
    simulator second { inputs = [v], outputs = [y, by_second] }
    gradient(y) = [y, by_second]
    limit g fails when log(y) + Z >= 20
    """
    matrix = np.array([[1.0, 2.0], [0.0, 1.0]])
    simulators = {
        "first": lambda x: {"v": matrix @ x, "dv": matrix.ravel()},
        "second": lambda v: {"y": np.exp(v @ [1, 0.5]), "by_second": np.exp(v @ [1, 0.5]) / 2},
    }
    result = reldsl.compile(text.replace("20", "9"), simulators=simulators).solve(
        method="form", cache=False
    )
    assert result.beta == pytest.approx(9 / np.sqrt(1 + 2.5**2 + 1), abs=0.01)
    assert not any("gradient" in warning for warning in result.warnings)


@pytest.mark.slow
def test_kriging_learns_a_field_from_fewer_runs_than_it_has_variables():
    pf = reldsl.compile(FIELD + "limit g fails when mean(1 / k) >= 2.6").solve().pf
    result = reldsl.compile(FIELD + SIMULATED, simulators={"bar": bar}).solve(
        max_calls=40, cache=False
    )
    assert "with its gradients" in result.surrogate["y"]
    assert result.interval[0] <= pf <= result.interval[1] and abs(result.pf / pf - 1) < 0.1


@pytest.mark.slow
def test_stored_runs_keep_their_gradients(tmp_path):
    def curved(x):
        return {"y": np.exp(0.3 * x).sum(), "slopes": 0.3 * np.exp(0.3 * x)}

    head = "x[10] ~ Normal(mean = 0, std = 1)\n"
    block = "simulator s { inputs = [x], outputs = [y, slopes[10]] }\ngradient(y) = slopes\n"
    for level in (14, 14.5):
        model = reldsl.compile(
            f"{head}{block}limit g fails when y >= {level}", simulators={"s": curved}
        )
        result = model.solve(cache=tmp_path / "runs.db")
    assert_hits(
        result, reldsl.compile(f"{head}limit g fails when sum(exp(0.3 * x)) >= 14.5").solve().pf
    )
    assert result.new_calls < result.runs_by["stored"]
