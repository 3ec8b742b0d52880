import math

import numpy as np
import pytest
from helpers import ROOT, RS, X, assert_hits, same_fields, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

import reldsl
from reldsl.problem.graph import Program


def value_of(expression, x=0.0, before=""):
    """The expression's value, computed from a random variable X that takes the value x."""
    text = f"{X}{before}\nlimit g fails when ({expression}) + 0 * X <= 0"
    problem = reldsl.compile(text)._compiled.problem
    return Program([problem.margin])(problem.vector.to_physical(np.array([[x]])), 1)[0][0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-X^2", -9),
        ("2^X^2", 512),
        ("2 ** -X", 0.125),
        ("X - 1 - 1", 1),
        ("12 / X / 2", 2),
        ("X^3 + X^4 + X^0.5", 108 + 3**0.5),
        ("if X > 2 and X < 4 then 1 else 2", 1),
        ("if X > 4 or X >= 3 then 1 else 2", 1),
        ("if 4 < X < 5 then 1 else if X < 3 then 2 else 3", 3),
        ("if X > 0 then X else sqrt(-X)", 3),
        ("if X < 0 and sqrt(-X) > 1 then 1 else 2", 2),
        ("sum(if [1, 5] < X then [10, 20] else 1)", 11),
        ("sum([1, 2, 3] * X) + prod([X, 2]) + mean([X, 5])", 28),
        ("dot([1, X], [X, 2])", 9),
        ("sum([1, 2, X, 4][2:3]) + [X, 7][2]", 12),
        ("min(X, 2, 5) + max([1, X]) + sum(max([1, 5], X))", 13),
        ("atan2(X, -3)", 3 * math.pi / 4),
        ("sign(-X) + floor(X / 2) + ceil(X / 2) + abs(-X)", 5),
        ("pi * .5e1 × X − 1e−1", 15 * math.pi - 0.1),
    ],
)
def test_expression(expression, expected):
    assert value_of(expression, 3.0) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    "name",
    [
        "sqrt",
        "exp",
        "log",
        "log10",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "erf",
    ],
)
def test_function(name):
    assert value_of(f"{name}(X)", 0.3) == pytest.approx(getattr(math, name)(0.3), rel=1e-14)


@pytest.mark.parametrize(
    "expression", ["sqrt(-X)^0", "min(sqrt(-X), 1)", "if sqrt(-X) < 1 then 1 else 2"]
)
def test_an_undefined_value_is_not_hidden(expression):
    assert np.isnan(value_of(expression, 3.0))


arithmetic = st.recursive(
    st.sampled_from(["X", "2", "0.5", "3"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("({})**2".format),
        st.tuples(inner, inner).map(lambda pair: "max({}, {})".format(*pair)),
    ),
    max_leaves=8,
)


@given(arithmetic, st.floats(-3, 3))
def test_precedence_is_that_of_python(expression, x):
    assert value_of(expression, x) == pytest.approx(eval(expression, {"X": x}), rel=1e-9, abs=1e-9)


def test_names_that_other_tools_reserve_are_free():
    names = ["E", "e", "I", "beta", "gamma", "lambda", "σ_y", "mean", "not", "limit_load"]
    assert value_of(" + ".join(names), before="\n".join(f"const {n} = 1" for n in names)) == 10


def test_a_line_goes_on_in_brackets_and_after_an_operator():
    before = "let a = 1 +  # more\n\n 2\nlet b = max(\n1,\n5\n)\nlet c = if a > b\n then 0\n else 7"
    assert value_of("a + b + c", before=before) == 15


@pytest.mark.slow
def test_long_sums_deep_nesting_and_long_chains_of_lets():
    assert value_of(" + ".join(["X"] * 5000), 1.0) == 5000
    assert value_of("1 + 1 * abs(" * 90 + "X" + ")" * 90, 1.0) == 91
    chain = "let a0 = X\n" + "".join(f"let a{i + 1} = a{i} + 1\n" for i in range(2000))
    assert value_of("a2000", before=chain) == 2000


@pytest.mark.slow
def test_a_thousand_separate_variables():
    names = [f"x{i}" for i in range(1000)]
    text = "".join(f"{name} ~ Normal(mean = 0, std = 1)\n" for name in names)
    result = solve(f"{text}limit g fails when {' + '.join(names)} >= 3 * sqrt(1000)", method="form")
    assert result.beta == pytest.approx(3)


THREE = "x[3] ~ Normal(mean = 0, std = 1)\n" + "".join(
    f"limit {name} fails when {scale} * x[{i}] >= {scale} * 2.5\n"
    for i, (name, scale) in enumerate(zip("abc", (1, 1e4, 1e-4), strict=True), 1)
)
P = ndtr(-2.5)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", "subset"])
@pytest.mark.parametrize(
    ("system", "pf"),
    [
        ("", 1 - (1 - P) ** 3),
        ("system fails when a and b and c", P**3),
        ("system fails when a and (b or c)", P * (2 * P - P**2)),
        ("system fails when at_least(2, a, b, c)", 3 * P**2 - 2 * P**3),
    ],
)
def test_systems(system, pf, method):
    assert_hits(solve(THREE + system, method=method), pf)


@pytest.mark.parametrize(
    ("sign", "pf"), [("<", 0.5), ("<=", ndtr(1)), (">", ndtr(-1)), (">=", 0.5)]
)
def test_an_exact_zero_respects_the_comparison(sign, pf):
    assert_hits(solve(f"{X}limit g fails when floor(X) {sign} 0"), pf)


def test_overrides_reach_dependent_constants_and_leave_the_model_alone():
    model = reldsl.compile(
        "const a = 1\nconst b = [1, 2] * a\n" + X + "limit g fails when X >= sum(b)"
    )
    changed = model.with_values(a=0.5)
    assert changed.solve(method="form").beta == pytest.approx(1.5)
    assert changed.with_values(b=[2, 2]).solve(method="form").values == {"a": 0.5, "b": [2, 2]}
    assert model.solve(method="form").beta == pytest.approx(3)
    assert model.solve(method="form").model_hash != changed.solve(method="form").model_hash
    for values in ({"c": 1}, {"a": "x"}, {"b": 1}, {"a": math.nan}):
        with pytest.raises(reldsl.ModelError):
            model.with_values(**values)


CLEAN = f"# Résistance × 2\n{RS}limit g fails when 2 * R - 2 * S <= 0\n"


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("-", "−").replace("<=", "≤").replace("*", "×").replace(" ", "\xa0").encode(),
        CLEAN.replace("*", "×").replace("-", "–").replace(" ", "\xa0").encode("cp1252"),
    ],
)
def test_a_model_as_people_save_it_gives_the_same_result(tmp_path, data):
    (tmp_path / "m.rel").write_bytes(data)
    assert same_fields(solve(tmp_path / "m.rel", method="form"), solve(CLEAN, method="form"))


def test_the_truss_of_the_manual():
    result = solve(ROOT / "models" / "truss.rel", method="form")
    assert set(result.importance) == {"E[1]", "E[2]", "A1", "A2", *(f"P[{i}]" for i in range(1, 7))}
    assert sum(result.importance.values()) == pytest.approx(1)
