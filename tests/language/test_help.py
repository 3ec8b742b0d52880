"""Hints that keep a model's meaning, and warnings about models that mean something unexpected."""

import re
import sys

import numpy as np
import openturns as ot
import pytest
from helpers import X, assert_hits, bound, solve, write
from scipy import stats

import reldsl
from reldsl.support.messages import suggest

PHI = "phi ~ Normal(mean = 35, std = 3)\nt ~ Normal(mean = 10, std = 1)\n"


def help_for(text):
    with pytest.raises(reldsl.ModelError) as caught:
        reldsl.compile(text)
    return next(d.help for d in caught.value.diagnostics if d.severity == "error")


def warnings_of(text):
    return [w.message for w in reldsl.compile(text).warnings if "never used" not in w.message]


OTHER_FUNCTIONS = """median erfinv norminv asinh atanh acosh log2 log1p expm1 exp2 sinc
    argmax cumprod mod sqr cbrt cot sec var norm mode diff"""
OTHER_FAMILIES = """Geometric LogUniform HalfNormal TruncatedNormal WeibullMax InverseGamma LogGamma
    Weibull3 Pareto Logistic BetaPrime"""


@pytest.mark.parametrize(
    "text",
    [
        *(f"{X}limit g fails when {name}(X) > 3" for name in OTHER_FUNCTIONS.split()),
        *(
            f"Y ~ {name}(mean = 1, std = 1)\nlimit g fails when Y > 3"
            for name in OTHER_FAMILIES.split()
        ),
        *(
            f"Y ~ Gumbel({name} = 1, std = 1)\nlimit g fails when Y > 3"
            for name in ("median", "mode", "mu")
        ),
        "Y ~ Normal(mean = 1, var = 4)\nlimit g fails when Y > 3",
        *(
            f"{X}const {a} = 1\nlimit g fails when X > {b}"
            for a, b in (
                ("load1", "load2"),
                ("fy", "fu"),
                ("sigma_x", "sigma_y"),
                ("Mmax", "Mmin"),
                ("depth", "depths2"),
            )
        ),
        f"{X}limit g fails when X > 3\nsolver {{ method = ak_is }}",
    ],
)
def test_no_hint_for_a_word_that_means_something_else(text):
    assert "did you mean" not in help_for(text)


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        *(
            (f"{X}limit g fails when {a}(X) > 3", b)
            for a, b in (
                ("sqtr", "sqrt"),
                ("SQRT", "sqrt"),
                ("arctan", "atan"),
                ("ln", "log"),
                ("flor", "floor"),
            )
        ),
        *(
            (f"Y ~ {a}(mean = 1, std = 1)\nlimit g fails when Y > 3", b)
            for a, b in (
                ("Weibul", "Weibull"),
                ("Gaussian", "Normal"),
                ("Log_Normal", "LogNormal"),
                ("Norma", "Normal"),
            )
        ),
        ("Y ~ Normal(mean = 1, sigma = 1)\nlimit g fails when Y > 3", "std"),
        (f"{X}limit g fails when X > 3\nsolver {{ max_call = 3 }}", "max_calls"),
    ],
)
def test_a_hint_for_another_spelling(text, meant):
    assert help_for(text) == f"did you mean '{meant}'?"


def test_no_hint_where_two_words_are_as_near():
    assert suggest("lod", ["load", "lode", "lid"], "none") == "none"


@pytest.mark.parametrize("function", ["mean", "max", "min", "sum", "prod"])
def test_a_reduction_of_one_variable_keeps_its_meaning_and_warns(function):
    model = reldsl.compile(f"{X}limit g fails when 1.5 * {function}(X) >= 3")
    assert [w.message for w in model.warnings] == [
        f"{function} of a single value is that value itself"
    ]
    assert model.solve(method="form").beta == pytest.approx(2)
    assert not warnings_of(
        f"P[1] ~ Normal(mean = 0, std = 1)\nlimit g fails when {function}(P) >= 3"
    )


@pytest.mark.parametrize(
    "formula", ["tan(phi)", "tan(45 + phi / 2)", "sin(2 * phi)", "t * cos(30)", "tan(2 / 3 * phi)"]
)
def test_degrees_are_noticed(formula):
    (warning,) = warnings_of(f"{PHI}limit g fails when {formula} <= 0.4")
    assert "radians" in warning and "degrees" in warning


@pytest.mark.parametrize(
    "formula",
    [
        "tan(phi * pi / 180)",
        "tan(pi / 180 * (45 + phi / 2))",
        "sin(2 * pi * t)",
        "sin(phi * t)",
        "t * cos(3 * pi)",
        "atan(phi)",
    ],
)
def test_radians_and_phases_are_left_alone(formula):
    assert not warnings_of(f"{PHI}limit g fails when {formula} <= 0.4")


def field(digits):
    times = np.arange(51)
    matrix = np.exp(-(((times[:, None] - times) / 10) ** 2)).round(digits)
    return f"""R ~ Normal(mean = 5, std = 0.3)
        S[51] ~ Normal(mean = 3, std = 0.5)
        correlation(S) = {matrix.tolist()}
        limit g fails when min(R - 0.01 * {times.tolist()} - S) <= 0"""


@pytest.mark.slow_after_first
@pytest.mark.parametrize("digits", [17, 6, 3])
def test_a_matrix_that_is_singular_only_by_rounding(digits):
    model = reldsl.compile(field(digits))
    assert len(model.warnings) == (digits == 3)
    result = model.solve(target_cov=0.02)
    assert_hits(result, 1.570e-2)
    assert result.importance["R"] == pytest.approx(0.09 / 0.34, abs=0.03)
    assert model.solve(method="form").pf == pytest.approx(1.570e-2, rel=0.02)
    assert model.distribution.getSample(2).getDimension() == 52


def test_correlations_that_do_contradict_each_other():
    text = "P[3] ~ Normal(mean = 0, std = 1)\ncorrelation(P) = {}\nlimit g fails when P[1] > 3"
    assert solve(text.format(-0.5), method="form").beta == pytest.approx(3)
    with pytest.raises(reldsl.ModelError, match="contradict each other"):
        reldsl.compile(text.format(-0.51))


@pytest.mark.parametrize(
    ("codec", "name"), [("gbk", "GBK"), ("cp949", "CP949"), ("cp950", "Big5"), ("cp932", "")]
)
def test_greek_names_in_an_asian_code_page(tmp_path, codec, name):
    """Either the same result, or a message that names the encoding."""
    text = "θ1 ~ Normal(mean = 0, std = 1)\nlimit g fails when θ1 >= 3\n"
    (tmp_path / "m.rel").write_bytes(text.encode(codec))
    if name:
        assert name in help_for(tmp_path / "m.rel")
    else:
        assert solve(tmp_path / "m.rel", method="form").beta == pytest.approx(3)


def test_a_column_name_in_an_asian_code_page(tmp_path):
    (tmp_path / "d.csv").write_bytes("id,θ1\na,1\nb,2\nc,4\n".encode("gbk"))
    text = 'V ~ Normal(data = "d.csv", column = "θ1")\nlimit g fails when V > 9'
    assert "GBK" in help_for(write(tmp_path, m_rel=text))


@pytest.mark.parametrize(
    ("options", "help"),
    [
        (f'command = "{sys.executable} run.py"', "add \"run.py\" to 'files'"),
        (f'command = "{sys.executable} run.py", on_error = failure', 'add "run.py"'),
        (f'command = "{sys.executable} run.py", files = ["run.py"]', 'add "helper.py"'),
        ('command = "sh go.sh", files = ["go.sh"]', 'add "loads.txt"'),
        ('command = "go.sh", files = ["go.sh"]', "write ./go.sh"),
        ('command = "go.sh", shell = true', "write ./go.sh"),
        ('command = "sh -c go.sh", files = ["go.sh"]', "write ./go.sh"),
    ],
)
def test_a_script_that_the_run_cannot_find(tmp_path, options, help):
    text = f"{X}simulator s {{ {options}, inputs = [X], outputs = [y] }}\nlimit g fails when y <= 0"
    model = write(
        tmp_path,
        m_rel=text,
        run_py="import helper",
        helper_py="",
        go_sh="cat loads.txt",
        loads_txt="1",
    )
    with pytest.raises(reldsl.SimulatorError) as caught:
        solve(model, method="form")
    assert help in str(caught.value) and "retries" not in str(caught.value)


def test_a_result_file_left_beside_the_model_does_not_make_a_failed_run_fatal(tmp_path):
    block = (
        'command = "sh go.sh", files = ["go.sh"], on_error = failure, inputs = [X], outputs = [y]'
    )
    model = write(
        tmp_path,
        m_rel=f"{X}simulator s {{ {block} }}\nlimit g fails when y <= 0",
        go_sh=f"mkdir {tmp_path}/ran && echo 1 > job.dat; cp job.dat outputs.json",
        job_dat="",
    )
    assert solve(model, method="monte_carlo", samples=3).failed_runs == 2


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: np.array([[y]]),
        lambda y: ot.Point([y]),
        lambda y: ot.Sample([[y]]),
        lambda y: [(y,)],
        np.float32,
    ],
)
def test_an_output_in_any_container(wrap):
    assert bound(lambda X: wrap(3 - X)).solve(method="form").beta == pytest.approx(3, abs=1e-4)


def test_vector_outputs_in_any_container_but_a_table():
    text = f"{X}simulator s {{ inputs = [X], outputs = [y[4]] }}\nlimit g fails when y[2] <= 0"

    def beta(shape):
        model = reldsl.compile(
            text, simulators={"s": lambda X: np.reshape([9, 3 - X, 9, 9], shape)}
        )
        return model.solve(method="form").beta

    assert [beta((4, 1)), beta((1, 4))] == pytest.approx([3, 3])
    with pytest.raises(reldsl.SimulatorError, match="is a table"):
        beta((2, 2))
    columns = bound(lambda X: (3 - X).reshape(-1, 1, 1), options="vectorized = true")
    assert columns.solve(method="monte_carlo", samples=20_000).pf == pytest.approx(
        stats.norm.sf(3), rel=0.8
    )


@pytest.mark.parametrize(
    ("kernel", "pair"),
    [
        ("exponential([0, 2, 2, 5], length = 3)", "2 and 3"),
        ("matern52([1, 1, 4, 1], y = [0, 2, 0, 0], length = 3)", "1 and 4"),
    ],
)
def test_points_of_a_field_at_one_place_are_named(kernel, pair):
    text = f"c[4] ~ Normal(mean = 9, std = 1)\ncorrelation(c) = {kernel}\nlimit g fails when min(c) < 5"
    with pytest.raises(reldsl.ModelError, match=f"points {pair} coincide"):
        reldsl.compile(text)


def test_the_help_for_a_discrete_variable_without_weights_works():
    text = "K ~ Discrete(values = [1, 2, 3]{})\nlimit g fails when K > 2"
    with pytest.raises(reldsl.ModelError) as caught:
        reldsl.compile(text.format(""))
    weights = caught.value.diagnostics[0].help.rpartition("as in ")[2]
    result = reldsl.compile(text.format(f", {weights}")).solve()
    assert result.pf == pytest.approx(1 / 3, rel=4 * result.cov)


def test_a_vast_factor_is_told_in_two_digits():
    text = "V ~ Normal(data = [30, 31, 32, 31.5])\nlimit g fails when V < 15"
    warnings = " ".join(reldsl.compile(text).solve(method="form").warnings)
    assert re.search(r"which is \d(\.\d)?e\d\d times", warnings)
