"""The compiled machine of long Monte Carlo runs, against NumPy on the same points."""

import importlib
import sys

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.problem.graph import Program
from reldsl.problem.problem import Problem
from reldsl.sampling import streams
from reldsl.sampling.streams import NormalStream
from reldsl.support import simd

# Compiling the machine takes seconds.
pytestmark = pytest.mark.slow

VARIABLES = """
a ~ Uniform(lower = 0.1, upper = 0.9)
b ~ Gumbel(mean = 3, cov = 0.1)
c ~ Normal(mean = 0.3, std = 1)
v[4] ~ LogNormal(mean = [1, 2, 3, 2], std = [0.5, 0, 0.5, 0.5], loc = 0.2)
w[4] ~ Weibull(shape = [2, 3, 2, 9], scale = [1, 2, 3, 4], max_of = 3)
f[40] ~ Gumbel(mean = 3, cov = 0.2)
correlation(a, b) = 0.4
correlation(f) = squared_exponential(range(1, 40), length = 20)
"""
BLOCK, ROWS = 5000, slice(37, 1400)


def problem_of(margin, variables=VARIABLES):
    return reldsl.compile(f"{variables}limit g fails when ({margin}) <= 0")._compiled.problem


def both(problem):
    stream = NormalStream(3, problem.vector.dimension)
    u = stream.block(BLOCK)[ROWS]
    plain = Program([problem.margin])(problem.vector.to_physical(u, exact=True), len(u))[0]
    return stream.margins(BLOCK, ROWS, problem.bytecode)[0], plain


@pytest.mark.parametrize(
    "margin",
    [
        *(f"b * {name}(c + a)" for name in ("abs", "exp", "sin", "cos", "tan", "atan", "tanh")),
        "sqrt(c) + log(c + 0.5) - log10(b)",
        "a^b / b^3 - (-a)^2 + c^7 + c^-2 + 2^c + b^0.3 + b^0",
        "prod(w) + dot(v, w) + mean(w[2:3]) + w[4] + dot(cumsum(w), v)",
        "max(w) - min(v * b) + max(a, w[1], 0.5) + sum(min([a, b, 1, 2], v))",
        "min(sqrt(c), a) + max(log(c + 1), a)",
        "if c > 0 and a <= 0.8 or b < 2.7 then sqrt(c + 1) else sum(if w < 2 then v else log(w))",
        "(a * 1 [m] + b * 1 [inch]) / 1 [cm]",
        "max(f) - mean(f) * v[2] + 1 / b - (2 - c)",
        "c",
    ],
)
def test_it_gives_numpy_s_margins_or_leaves_a_point_to_numpy(margin):
    fused, plain = both(problem_of(margin))
    is_given = ~np.isnan(fused)
    assert fused[is_given] == pytest.approx(plain[is_given], rel=1e-9, abs=1e-10)
    assert (~is_given & ~np.isnan(plain)).mean() < 0.02


@pytest.mark.parametrize(
    "margin",
    [
        "0.1 * 3 - max(c, 0) * 3 - 0.3 + min(max(c, 0), 0.1) * 3 - min(max(a, 0.95), 0.1) * 3",
        "min(3 * b, 0.1) * 3 - min(b, 0.3)",
        "if min(b, 0.1) * 3 <= 0.3 then 0 else 1",
        "if min(b, 0.3) < min(b, 0.1) * 3 then 1 else 0",
    ],
)
def test_values_that_tie_but_for_rounding_fail_as_they_do_in_numpy(margin):
    fused, plain = both(problem_of(margin))
    assert (plain <= 0).all() and (fused <= 0).all()


def expressions():
    def joined(parts):
        return st.one_of(
            st.builds("({} {} {})".format, parts, st.sampled_from("+-*/^"), parts),
            st.builds("{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "-"]), parts),
            st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
            st.builds("(if {} < {} then {} else {})".format, parts, parts, parts, parts),
        )

    leaves = st.sampled_from(["a", "c", "v[1]", "v[2]", "max(c, 0)", "(0 * c)", "(800 * c)"])
    return st.recursive(leaves, joined, max_leaves=8)


@settings(max_examples=150)
@given(expressions())
def test_on_any_formula_a_number_that_it_gives_is_numpy_s(margin):
    variables = "".join(
        f"{line}\n" for line in VARIABLES.splitlines() if line[:1] in "acv" and "~" in line
    )
    fused, plain = both(problem_of(f"{margin} + 0 * c", variables))
    is_given = ~np.isnan(fused)
    assert fused[is_given] == pytest.approx(plain[is_given], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    "variables, margin",
    [
        ("x ~ Poisson(mean = 3)\n", "x"),
        ("m ~ Normal(mean = 0, std = 1)\nx ~ Normal(mean = m, std = 1)\n", "x"),
        ("x[2] ~ Normal(mean = 0, std = 1)\ncopula(x) = Clayton(tau = 0.5)\n", "sum(x)"),
        ("x[30] ~ Gamma(shape = 0.5, scale = 1)\n", "sum(x)"),
        (VARIABLES, "interp(b, [2, 3, 5], [1, 4, 0])"),
        (VARIABLES, "sort(w)[2]"),
        (VARIABLES, "floor(b)"),
    ],
)
def test_what_it_lacks_is_left_to_numpy_as_a_whole(variables, margin):
    assert problem_of(margin, variables).bytecode is None


def test_a_long_sum_needs_few_registers():
    problem = problem_of("sum(x^2)", "x[3000] ~ Normal(mean = 0, std = 1)\n")
    assert problem.bytecode.registers <= 4


@pytest.mark.parametrize(
    "margin", ["b - 2 * a * w[1]", "if c < 3.7 then 3.5 - c else sqrt(3.9 - c)"]
)
def test_a_solve_is_the_same_without_it_and_names_the_same_undefined_points(margin, monkeypatch):
    def solved(**keys):
        model = reldsl.compile(f"{VARIABLES}limit g fails when {margin} <= 0")
        try:
            result = model.solve(method="monte_carlo", samples=400_000, **keys)
        except reldsl.SimulatorError as error:
            return str(error)
        return result.pf, result.warnings, result.design_point, result.stop_reason

    monkeypatch.setattr(streams, "_VALUES_BEFORE_COMPILING", 0)
    fused = solved()
    assert fused == solved(workers=1)
    monkeypatch.setattr(Problem, "bytecode", None)
    assert fused == solved()
    assert ("sqrt" in str(fused)) == ("sqrt" in margin)


def test_single_points_are_those_of_their_block():
    stream, rows = NormalStream(1, 7), np.arange(0, 30_000, 3)
    np.testing.assert_array_equal(stream.points(BLOCK, rows), stream.block(BLOCK)[rows])


def test_exp_and_log_against_numpy(rng):
    exp, log = (numba.vectorize(lambda x: simd.exp(x)), numba.vectorize(lambda x: simd.log(x)))
    x = np.append(rng.uniform(-700, 700, 50_000), rng.normal(0, 1e-3, 50_000))
    np.testing.assert_allclose(exp(x), np.exp(x), rtol=5e-16)
    np.testing.assert_allclose(log(np.exp(x)), np.log(np.exp(x)), rtol=5e-16)


def test_a_kernel_is_compiled_again_when_a_module_that_it_is_built_on_changes(
    tmp_path, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "upper.py").write_text(
        "import lower\nfrom reldsl.support.jit import kernel\n"
        "@kernel(built_on=(lower,))\ndef value(): return lower.VALUE\n"
    )
    for value, hits in ((1, 0), (1, 1), (22, 0)):
        (tmp_path / "lower.py").write_text(f"VALUE = {value}\n")
        importlib.invalidate_caches()
        kernel = importlib.import_module("upper").value
        assert (kernel(), sum(kernel.stats.cache_hits.values())) == (value, hits)
        del sys.modules["upper"], sys.modules["lower"]
