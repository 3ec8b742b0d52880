import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, X, cli, constant_of, write
from hypothesis import given, settings
from hypothesis import strategies as st

import reldsl
from reldsl.units.headings import Heading
from reldsl.units.names import COMMON_UNITS, METRIC_UNITS, SINGLE_LETTERS, _from_pint, named

# The size of each in SI units, from its definition and not from Pint.
LBF, INCH = 4.4482216152605, 0.0254
LENGTHS = {"m": 1, "mm": 1e-3, "cm": 1e-2, "inch": INCH, "ft": 12 * INCH}
FORCES = {"N": 1, "kN": 1e3, "kip": 1000 * LBF, "kg*m/s^2": 1}
STRESSES = {"Pa": 1, "MPa": 1e6, "N/mm²": 1e6, "kN/cm^2": 1e7, "psi": LBF / INCH**2}
ANGLES = {"rad": 1, "deg": np.pi / 180, "°": np.pi / 180}
RATIOS = {"1": 1, "%": 0.01, "mm/m": 1e-3}
TIMES = {"s": 1, "day": 86_400, "year": 365.25 * 86_400}
# With where their zero lies, in kelvin.
TEMPERATURES = {"K": (1, 0), "degC": (1, 273.15), "°F": (5 / 9, 459.67 * 5 / 9)}


def strut(pick):
    """A model in whichever units `pick` chooses; the numbers here are in SI."""

    def value(number, units):
        unit = pick(units)
        return f"{number / units[unit]!r} [{unit}]"

    def variable(family, units, more="", **parameters):
        unit = pick(units)
        bare = ", ".join(f"{key} = {own / units[unit]!r}" for key, own in parameters.items())
        return f"{family}({bare}{more}) [{unit}]"

    # Kelvins taken from °C could be a difference, and are refused.
    warm = pick(TEMPERATURES)
    degrees = pick([unit for unit in TEMPERATURES if unit != "K" or warm == "K"])
    (size, zero), (other_size, other_zero) = TEMPERATURES[warm], TEMPERATURES[degrees]
    return f"""
        fy ~ {variable("LogNormal", STRESSES, ", p = 0.05, cov = 0.07", quantile=2.35e8)}
        F ~ {variable("Gumbel", FORCES, f", std = {value(9e3, FORCES)}, max_of = 50", mean=9e4)}
        d[2] ~ {variable("Normal", LENGTHS, mean=0.032, std=0.001)}
        phi ~ {variable("Uniform", ANGLES, lower=0.4, upper=0.7)}
        loss ~ {variable("Gamma", RATIOS, mean=0.1, std=0.03)}
        T ~ Normal(mean = {(310 - zero) / size!r}, std = {8 / size!r}) [{warm}]
        correlation(d) = exponential([0, {value(2, LENGTHS)}], length = {value(3, LENGTHS)})
        const age = {value(6e8, TIMES)}
        function area(diameter) = pi * diameter^2 / 4
        let thermal = 1.2e-5 [1/K] * (T - {(288 - other_zero) / other_size!r} [{degrees}]) * {value(2e10, STRESSES)}
        let left = 1 - loss * sqrt(age / {value(1.5e9, TIMES)})
        let bond = {value(3e5, STRESSES)} * (fy / {value(1e6, STRESSES)})^(2 / 3)
        limit g fails when F / cos(phi) / (min(area(d * [1, 1.02])) * left) + thermal >= fy + bond
    """


def pfs(text):
    model = reldsl.compile(text)
    assert not model.warnings
    return model.solve(method="form").pf, model.solve(method="monte_carlo", samples=4000).pf


@pytest.fixture(scope="module")
def in_si():
    return pfs(strut(lambda units: next(iter(units))))


@pytest.mark.slow
@settings(max_examples=20)
@given(random=st.randoms(use_true_random=False))
def test_a_model_in_other_units_has_the_same_pf(in_si, random):
    assert 1e-3 < in_si[1] < 0.3
    assert pfs(strut(lambda units: random.choice([*units]))) == pytest.approx(in_si, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "value", "unit"),
    [
        ("6 [m] + 200 [mm]", 6.2, "m"),
        ("355 [MPa] * 12 [cm²] / 1 [kN]", 426, ""),
        ("2 [m] * 3 [mm]", 0.006, "m^2"),
        ("sqrt(9 [kN/m] / 1000 [kg]) * 1 [s]", 3, ""),
        ("0.3 [MPa] * (27 [N/mm^2] / 1 [MPa])^(2 / 3)", 2.7, "MPa"),
        ("tan(45 [deg]) + sin(30 [°]) + cos(radians(60)) + cos(radians(60 [deg]))", 2.5, ""),
        ("[1 [m], 20 [cm], 0]", [1, 0.2, 0], "m"),
        ("max(0, -3 [kN]) + abs(-2 [kN])", 2, "kN"),
        ("if 300 [mm] == 0.3 [m] then 1 [t] else 0", 1, "t"),
        ("prod([2, 3] [m]) + dot([1, 2] [m], [100, 100] [cm])", 9, "m^2"),
        ("atan2(1 [m], 1000 [mm]) * 4", np.pi, ""),
        ("(1 - 5 [%]) * 2 [m]", 1.9, "m"),
        ("floor(7 [m] / 300 [mm])", 23, ""),
        ("range(0, 1 [m], step = 500 [mm])", [0, 0.5, 1], "m"),
        ("interp(0.5 [m], [0, 1000] [mm], [1, 3] [kN])", 2, "kN"),
        ("-5 [degC] + 10 [K]", 5, "degC"),
        ("68 [degF] - 10 [degC]", 18, "delta_degF"),
        ("mean([10 [°C], 293.15 [K]])", 15, "°C"),
        ("1e-5 [1/degC] * (30 [degC] - 10 [degC]) * 10 [m]", 0.002, "m"),
        ("[20 [degC] / 1 [K], 293.15 [K] / 1 [degC]]", [293.15, 20], ""),
        ("sin(2 * pi * 3 [Hz] * 250 [ms])", -1, ""),
    ],
)
def test_arithmetic(formula, value, unit):
    found, units = constant_of(formula)
    assert found == pytest.approx(value) and units.get("a", "") == unit


def test_a_number_takes_a_unit_even_where_a_variable_has_its_name():
    before = "m ~ Normal(mean = 2, std = 1) [kg]\nconst N = 2\n"
    assert constant_of("3 [m] * 2 [N] + sum([1, 2] [m]) * 1 [kN]", before)[0] == 3006


def test_parameters_with_units_of_their_own():
    before = """A ~ Normal(mean = 20, std = 9 [delta_degF], upper = 373.15 [K]) [degC]
        B ~ Exponential(rate = 2 [1/day]) [hour]
        C ~ Normal(mean = 3 [kN], std = 500 [N])
        D ~ LogNormal(mean = 355 [MPa] / 210 [GPa] * 100 [%], cov = 10 [%]) [‰]\n"""
    formula = (
        "[std(A) / 1 [K], expectation(B) / 1 [hour], quantile(C, 0.5) / 1 [N], expectation(D) * 1]"
    )
    found, units = constant_of(formula, before)
    assert found == pytest.approx([5, 12, 3000, 355 / 210e3])
    assert units == {"A": "degC", "B": "hour", "C": "kN", "D": "‰"}


BEAM = """F ~ Normal(mean = 10, std = 1) [kN]
d[2] ~ Normal(mean = 0.2, std = 0.001) [m]
T ~ Normal(mean = 20, std = 1) [degC]
const L = 4 [m]
threshold allowed = 1.3 [cm]
simulator s { inputs = [F [N], d [mm], T [K], L], outputs = [sag [mm], drift[2] [%]] }
limit g fails when sag + L * (drift[1] - 2 [%]) >= allowed
"""


def beam(F, d, T, L):
    assert 3000 < F < 20_000 and abs(d - 200).max() < 10 and 280 < T < 305 and L == 4
    return {"sag": F / 1000, "drift": [2, 0]}


def test_a_simulator_gets_and_gives_its_ports_units():
    model = reldsl.compile(BEAM, simulators={"s": beam})
    result = model.solve(method="form")
    assert result.beta == pytest.approx(3, abs=1e-4)
    assert result.design_point["F"] == pytest.approx(13, abs=1e-3)
    assert result.units["F"] == "kN" and result.units["drift"] == "%"
    assert "13 kN" in str(result) and "0.2 m" in str(result)
    assert model.with_values(allowed=1.2).solve(method="form").beta == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
def test_runs_are_reused_through_a_conversion():
    text = "F ~ LogNormal(mean = {}, cov = 0.2) [{}]\nG ~ Normal(mean = 1, std = 1)\nthreshold t = 20\n"
    text += "simulator s {{ inputs = [F [N], G], outputs = [y] }}\nlimit g fails when y >= t"
    calls = []
    for declared in ((10, "kN"), (10_000, "N")):
        model = reldsl.compile(text.format(*declared), simulators={"s": lambda F, G: F / 1000 + G})
        results = model.sweep("t", [20, 20.5], target_cov=0.1)
        calls.append([result.new_calls for result in results])
    assert calls[0] == calls[1] and calls[0][1] < calls[0][0] / 2


@pytest.mark.slow
def test_the_commands_and_the_report_show_units(tmp_path):
    text = "F ~ Normal(mean = 10, std = 1) [kN]\nR ~ Normal(mean = 1, std = 0.01) [m]\n"
    model = write(tmp_path, m_rel=f"{text}threshold M = 13000 [N*m]\nlimit g fails when F * R >= M")
    assert " kN\n" in cli("check", model).stdout
    fields = json.loads(
        cli(
            "solve",
            model,
            "--json",
            "--set",
            "M=12000",
            "--method",
            "subset",
            "--report",
            tmp_path / "r.html",
        ).stdout
    )
    assert fields["units"] == {"F": "kN", "R": "m", "M": "N*m", "F * R": "N*m"}
    assert fields["curve"]["threshold"] == 12_000 and fields["beta"] == pytest.approx(2, abs=0.1)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert all(part in page for part in ("F * R (N*m)", "F (kN)", "<td>10 kN</td>", "12000 N*m"))
    assert cli("sweep", model, "M=12000,13000", "--method", "form").stdout.startswith("M (N*m)")


def test_a_manual_sheet_names_its_units_and_notices_a_change(tmp_path):
    text = "F ~ Normal(mean = 10, std = 1) [kN]\nsimulator lab {{ manual = true, inputs = [F [N]], outputs = [w [{}]] }}\n"
    text += "limit g fails when w > 1 [cm]"
    assert cli("solve", write(tmp_path, m_rel=text.format("mm"))).exit_code == 3
    header, first = (tmp_path / "lab_runs.csv").read_text().splitlines()[:2]
    assert header == "run,F (N),w (mm)" and 5000 < float(first.split(",")[1]) < 15_000
    assert "'w (mm)' is not in m" in cli("solve", write(tmp_path, m_rel=text.format("m"))).stderr


@pytest.mark.parametrize(
    "data", ['"d.csv"', 'column("d.csv", "fy")', 'column("d.csv", "fy") [GPa]']
)
@pytest.mark.parametrize("head", ["fy (N/mm2)", "fy\n[MPa]"])
def test_a_column_that_names_another_unit_is_converted(tmp_path, data, head):
    text = f"V ~ Normal(data = {data}) [GPa]\nlimit g fails when V < 0"
    model = reldsl.compile(write(tmp_path, m_rel=text, d_csv=f"{head}\n340\n350\n360"))
    assert model.distribution.getMean()[0] == pytest.approx(0.35)
    assert any("converted" in warning.message for warning in model.warnings) == ("GPa" in text)


@pytest.mark.parametrize("heading", ["", "-", "series 2", "1]\nconst b = 1 [", "(" * 200])
def test_a_heading_that_is_no_unit(heading):
    assert not any(Heading(f"x ({heading})").sure_units)


def test_the_names_known_without_pint_are_pints():
    assert all(named(name).scale > 0 for name in COMMON_UNITS | SINGLE_LETTERS)


def test_the_metric_units_are_pints_to_the_last_bit():
    """Else a simulator would get other inputs, and its stored runs would not be found."""
    assert {name: _from_pint(name) for name in METRIC_UNITS} == METRIC_UNITS


def test_a_model_in_metric_units_does_not_load_pint():
    script = "import reldsl, sys; reldsl.compile(sys.argv[1]); print({'pint'} & {*sys.modules})"
    model = ROOT / "models" / "truss.rel"
    done = subprocess.run([sys.executable, "-c", script, model], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_a_time_out_in_hours():
    text = f'{X}simulator s {{ command = "x", inputs = [X], outputs = [y], timeout = 2 [hour] }}\nlimit g fails when y < 0'
    assert reldsl.compile(text)._compiled.problem.simulators[0].spec.timeout == 7200
