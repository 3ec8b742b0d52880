"""The built-in functions, a model's own, and imports."""

import os

import numpy as np
import pytest
from helpers import X12, X, assert_hits, cli, constant_of, solve, write
from scipy import special, stats

import reldsl

DECLARED = """G ~ Gumbel(loc = 10, scale = 2, max_of = 50)
P[2] ~ Normal(mean = [1, 2], std = [3, 0])
D ~ Discrete(values = [1, 2, 3], weights = [0.1, 0.2, 0.7])
T ~ Triangular(lower = 0, mode = 1, upper = 5)
"""
YEARS = stats.gumbel_r(10 + 2 * np.log(50), 2)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("quantile(G, [0.05, 1e-15])", YEARS.ppf([0.05, 1e-15])),
        ("[cdf(G, 20), expectation(G), std(G)]", [YEARS.cdf(20), YEARS.mean(), YEARS.std()]),
        ("quantile(P, normal_cdf(1)) + cdf(P, 2) + std(P[1:2])", [7 + special.ndtr(1 / 3), 3]),
        ("[quantile(D, 0.3), quantile(D, 0.31), cdf(D, 2), cdf(D, 1.9)]", [2, 3, 0.3, 0.1]),
        ("[expectation(T), expectation(P[2])]", [2, 2]),
        ("range(0, 3)", [0, 1, 2, 3]),
        ("range(0.3, -0.3, step = -0.3)", [0.3, 0, -0.3]),
        ("interp([-1, 0.5, 2, 9], [0, 1, 3], [4, 2, 6])", [4, 3, 4, 6]),
        ("interp(0.5, [3, 1, 0], [6, 2, 4])", 3),
        ("round([-2.5, 0.4999999, 1.5, 2.5])", [-3, 0, 2, 3]),
        ("cumsum(sort([3, 1, 2]))", [1, 3, 6]),
        (
            "[gamma(5), erfc(10), normal_quantile(1e-15)]",
            [24, special.erfc(10), special.ndtri(1e-15)],
        ),
        ("if not ([1, 2, 3] != 2) then 5 else 6", [6, 5, 6]),
        ("if not 1 < 2 or 1 == 1 and not (2 ≠ 2 or 3 <= 2) then 5 else 6", 5),
        ("exponential([0, 3], length = 6)[1]", [1, np.exp(-0.5)]),
        (
            "(0.45 + 0.55 * squared_exponential([0, 50], length = 100))[2]",
            [0.45 + 0.55 * np.exp(-0.25), 1],
        ),
        *(
            (
                f"matern{name}([0, 3], length = 6)[1][2]",
                2 ** (1 - nu)
                / special.gamma(nu)
                * (nu / 2) ** (nu / 2)
                * special.kv(nu, np.sqrt(nu / 2)),
            )
            for name, nu in ((32, 1.5), (52, 2.5))
        ),
    ],
)
def test_a_built_in_function(formula, value):
    assert constant_of(formula, DECLARED)[0] == pytest.approx(value, rel=1e-10, abs=0)


def test_a_field_over_two_axes():
    text = """const C = exponential([0, 1, 0, 1], length = 2) * exponential([0, 0, 3, 3], length = 3)
        P[4] ~ Normal(mean = 0, std = 1)
        correlation(P) = C
        limit g fails when sum(P) >= 9"""
    variance = 4 * (1 + np.exp(-0.5)) * (1 + np.exp(-1))
    assert solve(text, method="form").beta == pytest.approx(9 / np.sqrt(variance))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("lines", "exact"),
    [
        ("limit g fails when quantile(X1, normal_cdf(X2)) >= 3", special.ndtr(-3)),
        ("limit g fails when cdf(X1, X2) <= 1e-3", 1e-3),
        ("limit g fails when not X1 < 3", special.ndtr(-3)),
        ("limit g fails when sort([X1, X2, -9])[2] >= 2", special.ndtr(-2) ** 2),
        (
            "limit a fails when X1 > 3\nlimit b fails when X2 > 1\nsystem fails when a and not b",
            special.ndtr(-3) * special.ndtr(1),
        ),
        ("n ~ Binomial(n = 5, p = 0.1)\nlimit g fails when n == 3", stats.binom(5, 0.1).pmf(3)),
        ("n ~ Binomial(n = 5, p = 0.001)\nlimit g fails when n != 0", 1 - 0.999**5),
    ],
)
def test_the_new_forms_of_random_values(lines, exact):
    assert_hits(solve(X12 + lines, target_cov=0.03), exact)
    assert solve(X12 + lines, method="form").pf == pytest.approx(exact, rel=2e-3)


def test_a_function_sees_its_arguments_and_the_names_before_it():
    before = """const b = 100
        const c = 6
        function w(b, h) = b * h^2 / c
        function both(h) = w(1, h) + w(h = h, b = b)
        function ones() = [1, 2] [m]
        const m = 1
        function erfc(x) = 1 - erf(x) + erfc(x)\n"""
    assert constant_of("both([6, 12]) + ones() / 1 [m] + erfc(0)", before)[0] == [609, 2428]


def test_a_function_may_be_named_after_a_new_word():
    assert constant_of("copula(2)", "function copula(import) = 2 * import\n")[0] == 4


def test_a_function_gives_what_its_formula_gives():
    lines = X12 + "{}limit g fails when {} <= 0"
    own = solve(
        lines.format(
            "function gap(x, k) = k - quantile(x, 0.5) - x\n", "min(gap(X1, 3), gap(X2, 3.2))"
        )
    )
    assert own.pf == solve(lines.format("", "min(3 - 0 - X1, 3.2 - 0 - X2)")).pf


def test_an_undefined_value_in_a_function_shows_the_definition_and_the_call():
    with pytest.raises(reldsl.SimulatorError) as caught:
        solve(f"{X}function root(x) = sqrt(x)\nlimit g fails when root(X) > 2")
    assert all(
        part in str(caught.value)
        for part in ("<model>:2:20", "'root' is called here", "<model>:3:20")
    )


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "lines",
    [
        "".join(f"function f{i + 1}(x) = f{i}(x) + f{i}(x)\n" for i in range(45))
        + "let y = f45(X)",
        "".join(f"function f{i + 1}(x) = f{i}(x)\n" for i in range(3000)),
        "const C = exponential(range(1, 1000), length = 1)\nconst D = C"
        + " * C" * 9
        + "\nconst E = C * C\n" * 300,
        "const r = range(0, 1e12)",
        "P[5001] ~ Normal(mean = 0, std = 1)\n"
        "correlation(P) = exponential(range(0, 5000), length = 1)",
    ],
    ids=range(5),
)
def test_runaway_expansion_is_refused(lines):
    with pytest.raises(reldsl.ModelError, match="the limit of"):
        reldsl.compile(f"{X}function f0(x) = x\n{lines}\nlimit g fails when X > 3")


@pytest.fixture
def office(tmp_path):
    (tmp_path / "lib").mkdir()
    write(
        tmp_path / "lib",
        base_rel="const spread = 1 [kN]\nconst unused = 2",
        steel_rel='import "base.rel"\nR ~ Normal(mean = sum(column("r.csv", "r") [kN]), std = 3 * spread)\nfunction margin(load) = R - load',
        loads_rel='import "./base.rel"\n# <b>wind</b>\nS ~ Normal(mean = 5, std = 4 * spread) [kN]\nsimulator twice { python = "sim.py:f", inputs = [S], outputs = [S2 [kN]] }',
        r_csv="r\n15\n5",
        sim_py="def f(S): return S",
    )
    text = 'import "lib/steel.rel"\nimport "lib\\loads.rel"\nimport "lib/../lib/steel.rel"\nlimit g fails when margin(S2) <= 0'
    return write(tmp_path, m_rel=text)


def test_imports_come_once_and_are_relative_to_their_own_file(office):
    model = reldsl.compile(office)
    assert not model.warnings
    assert model.solve(method="form").beta == pytest.approx(3, abs=1e-4)
    assert model.with_values(spread=0.5).solve(method="form").beta == pytest.approx(6, abs=1e-4)


@pytest.mark.slow
def test_the_hash_and_the_report_cover_imported_files(office):
    def model_hash():
        return reldsl.compile(office)._compiled.model_hash

    first, loads = model_hash(), office.parent / "lib" / "loads.rel"
    cli("solve", office, "--method", "form", "--report", office.parent / "r.html")
    page = (office.parent / "r.html").read_text("utf-8")
    assert (
        "Imported: lib/loads.rel" in page and "# &lt;b&gt;wind" in page and "const unused" in page
    )
    loads.write_bytes(
        f"# Lasten für Dächer\n{loads.read_text()}".replace("\n", "\r\n").encode("utf-16")
    )
    assert model_hash() == first
    loads.write_text(loads.read_text("utf-16").replace("mean = 5", "mean = 6"), "utf-8")
    second = model_hash()
    write(office.parent / "lib", r_csv="r\n15\n6")
    assert len({first, second, model_hash()}) == 3


def test_a_compiled_model_keeps_the_imports_that_it_read(office):
    model = reldsl.compile(office)
    write(office.parent / "lib", base_rel="not a model")
    assert model.with_values(spread=1).solve(method="form").beta == pytest.approx(3, abs=1e-4)


def test_a_manual_simulator_from_another_folder_has_its_sheet_beside_the_model(office):
    block = 'simulator lab { manual = true, files = ["r.csv"], inputs = [X], outputs = [y] }'
    write(office.parent / "lib", lab_rel=X + block)
    assert (
        cli(
            "solve", write(office.parent, m_rel='import "lib/lab.rel"\nlimit g fails when y < 0')
        ).exit_code
        == 3
    )
    assert (office.parent / "lab_runs.csv").exists()


def test_imports_that_never_end(tmp_path):
    write(tmp_path, **{f"f{i}_rel": f'import "f{i + 1}.rel"' for i in range(40)})
    with pytest.raises(reldsl.ModelError, match="the limit of"):
        reldsl.compile(tmp_path / "f0.rel")
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "f40.rel")
        with pytest.raises(reldsl.ModelError, match="is not a file"):
            reldsl.compile(tmp_path / "f39.rel")


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("mod(37 * [1, 2, 5], 61)", [37, 13, 2]),
        ("[mod(-1, 3), mod(1, -3), mod(5.5, 2), mod(0.3, 0.1)]", [2, -2, 1.5, 0]),
        ("mod(1.25 [m], 50 [cm])", 0.25),
        ("length([1, 2, 3] [m])", 3),
    ],
)
def test_mod_and_length(formula, value):
    assert constant_of(formula)[0] == value


def test_the_remainder_of_a_random_value():
    assert_hits(
        solve("U ~ Uniform(lower = -3, upper = 3)\nlimit g fails when mod(U, 2) >= 1.5"), 0.25
    )
