"""A heading's unit: how it may be spelt, and that it stays with its numbers."""

import numpy as np
import pytest
from helpers import X, cli, command_model, constant_of, write
from scipy.special import ndtr
from tables import CORES, PSI, column, seen

import reldsl

LBF, FOOT = 4.4482216152605, 0.3048
C = 'column("t.csv", "fc")'


@pytest.mark.parametrize(
    ("unit", "size", "headings"),
    [
        ("N", 1e3, ["F [KN]", "F (kN/bolt)", "F_kN", "loadkN", "F (in kN)", "F\nKN", "F (kN) max"]),
        ("N", 1e6, ["F (10^3 kN)", "F (×10³ kN)", "F (MN)"]),
        ("N", 9.80665, ["F (kg)", "F (kgf)"]),
        ("kPa", 1e3, ["f (Mpa)", "f (MPa, megapascals)", "f (N mm-2)", "f_N_mm2", "f（N/mm²）"]),
        ("MPa", 1e3 * PSI, ["KSI", "f [KSI]"]),
        (
            "MPa",
            PSI,
            ["fc_psi", "fc psi", "fc / psi", "fc in psi", "fc, psi", "fc.psi", "fc_psi_28d"],
        ),
        ("MPa", PSI, ["fc (28 d, psi)", "fc (lb/sq in)", "# cores\n# fc (psi at 28 days)"]),
        ("N*m", 1e3, ["M (kN.m)", "M (kN-m)", "M (KNM)", "M_kNm"]),
        ("N*m", 1e3 * LBF * FOOT, ["M (kip-ft)", "M (ft·kips)"]),
        (
            "km/h",
            3.6,
            ["v (m s-1)", "v (m s⁻¹)", "v (ms-1)", "gust m/s", "v_m_s", "v (m/s at 10 m)"],
        ),
        ("m/s", 0.1, ["v (0.1 m/s)", "v (in 0,1 m/s)"]),
        ("m/s", 1852 / 3600, ["v (kn)", "v (kts)"]),
        ("m^3/s", FOOT**3, ["Q (cfs)", "Q (cubic feet per second)"]),
        ("ft", 1 / FOOT, ["h (m above datum)", "h (m a.s.l.)", "h (mAOD)", "depth_m", "h in m"]),
    ],
)
def test_a_unit_with_one_sane_reading_is_converted(tmp_path, unit, size, headings):
    for heading in headings:
        found = seen(tmp_path, column(heading), unit=unit)
        assert found.is_of(np.multiply(CORES, size)) and "converted to" in found.said, heading


def test_units_in_a_comment_below_the_header(tmp_path):
    rows = "".join(f"2026 {n:02d} {own:4}  7.5\n" for n, own in enumerate([*CORES, "MM"]))
    found = seen(
        tmp_path, f"#YY  DD  GST  DPD\n#yr  dy  m/s  sec\n{rows}", '"t.csv", column = "GST"', "km/h"
    )
    assert found.is_of(np.multiply(CORES, 3.6)) and "no value for 'GST' on line 35" in found.said


def test_a_temperature_in_tenths(tmp_path):
    found = seen(tmp_path, column("T (0.1 deg F)"), unit="degC")
    assert found.is_of((np.divide(CORES, 10) - 32) / 1.8)


@pytest.mark.parametrize(
    ("heading", "unit", "cause"),
    [
        ("F (tons)", "kN", "'tons', which cannot be read"),
        ("F [Mp]", "kN", "'Mp', which cannot be read"),
        ("F (thousand kN)", "kN", "a scale, 'thousand'"),
        ("F (kN or kips)", "kN", "two units"),
        ("F (KN)", "MPa", "a force"),
        ("d_m", "mm", "may stand for the unit [m]"),
        ("loss (-)", "%", "plain fractions"),
    ],
)
def test_a_doubtful_unit_is_said_and_not_applied(tmp_path, heading, unit, cause):
    found = seen(tmp_path, column(heading), unit=unit)
    assert found.is_of(CORES) and cause in found.said


def test_two_units_of_which_neither_is_the_models(tmp_path):
    found = seen(tmp_path, column("fc (ksi)\npsi"))
    assert found.values is None and "two units, ksi and psi" in found.said


@pytest.mark.parametrize("unit", ["MPa", ""])
def test_a_remark_is_no_unit(tmp_path, unit):
    remarks = [
        "measured",
        "lab A",
        "min",
        "28 days",
        "100 mm cube",
        "S355",
        "EN 10025",
        "in air",
        "-",
    ]
    for heading in [
        *(f"fy ({own})" for own in remarks),
        "f_cm",
        "x_m",
        "ft",
        "fy [Mpa]",
        "fy_N_mm2",
    ]:
        assert seen(tmp_path, column(heading), unit=unit) == (sorted(CORES), ""), heading


def test_a_model_without_units_takes_the_numbers_as_they_are(tmp_path):
    for heading in ("fc_psi", "fc (KSI)", "loss (%)", "F (tons)"):
        assert seen(tmp_path, column(heading), unit="") == (sorted(CORES), "")


@pytest.mark.parametrize(
    ("formula", "right"),
    [
        ("0.85 * c", lambda c: 0.85 * c),
        ("c[3:20]", lambda c: c[2:20]),
        ("sort(c) / 1.5", lambda c: c / 1.5),
        ("abs(-c) + 2", lambda c: c + 2),
        ("c - mean(c) + max(c)", lambda c: c - c.mean() + c.max()),
        ("sqrt(c^2)", lambda c: c),
        ("[c[1], c[2], c[5]]", lambda c: c[[0, 1, 4]]),
        ("in_situ(c)", lambda c: 0.9 * c),
        ("if c > 38 then c else 38", lambda c: np.maximum(c, 38)),
    ],
)
def test_the_unit_stays_through_arithmetic(tmp_path, formula, right):
    before = f"const c = {C}\n" + "function in_situ(x) = 0.9 * x" * ("situ" in formula)
    found = seen(tmp_path, column("fc (psi)"), formula, before=before)
    assert found.is_of(PSI * right(np.array(CORES))) and "converted to MPa" in found.said


@pytest.mark.parametrize("weight", ["k", "(1 - loss / 100)", "left / 100", "left * 0.01"])
def test_a_column_of_ratios_only_weighs_one_with_a_unit(tmp_path, weight):
    table = "fc (psi),k,loss (%),left (%)\n" + "".join(f"{own},0.9,10,90\n" for own in CORES)
    before = "".join(
        f'const {name} = column("t.csv", "{name}")\n' for name in ("k", "loss", "left")
    )
    assert seen(tmp_path, table, f"{C} * {weight}", before=before).is_of(
        np.multiply(CORES, 0.9 * PSI)
    )


def test_a_quotient_of_columns_has_the_quotient_of_their_units(tmp_path):
    table = "F (kN),A (cm2)\n" + "".join(f"{own},{4 + i % 3}\n" for i, own in enumerate(CORES))
    found = seen(tmp_path, table, 'column("t.csv", "F") / column("t.csv", "A")')
    assert found.is_of([10 * own / (4 + i % 3) for i, own in enumerate(CORES)])


@pytest.mark.parametrize(
    ("formula", "heading", "unit", "factor", "shift"),
    [
        (f"{C} / 145", "fc (psi)", "MPa", 1 / 145, 0),
        (f"0.85 * {C} * 0.00689", "fc_psi", "MPa", 0.85 * 0.00689, 0),
        (f"{C} * 10", "fc (t)", "kN", 10, 0),
        (f"{C} * 8.9", "fc (tons)", "kN", 8.9, 0),
        (f"{C} / 500", "fc (N)", "MPa", 1 / 500, 0),
        (f"({C} - 32) / 1.8", "fc (°F)", "degC", 1 / 1.8, -32 / 1.8),
        (f"{C} + 273.15", "fc (°C)", "K", 1, 273.15),
        (f"{C} * 1 [m] / 1000", "fc (mm)", "m", 1e-3, 0),
        (f"{C} * 1 [mm]", "fc (mm)", "m", 1e-3, 0),
        (f"{C} [psi]", "fc (psi)", "MPa", PSI, 0),
    ],
)
def test_a_model_that_converts_by_itself_is_left_alone(
    tmp_path, formula, heading, unit, factor, shift
):
    formula = formula.replace('"fc"', "1")
    found = seen(tmp_path, column(heading), formula, unit)
    assert found.is_of(np.multiply(CORES, factor) + shift) and not found.said


def test_a_factor_that_may_hold_the_conversion(tmp_path):
    folded = seen(tmp_path, column("fc (psi)"), f"0.00586 * {C}")
    assert folded.is_of(np.multiply(CORES, 0.00586)) and "not converted" in folded.said
    close = seen(tmp_path, column("fc (knots)"), f"1.3 * {C}", "mph")
    assert close.values is None and "may or may not convert" in close.said


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ('column("t.csv", "a") * 1 [mm]', "is in m, but is given the unit mm"),
        (
            'column("t.csv", "a") + column("t.csv", "b")',
            "in mm, and is not converted to meet one in m",
        ),
        ('1 - column("t.csv", "p")', "says %"),
        ('column("t.csv", "p") * 500 [kN]', "says %"),
        ('1 - column("t.csv", "q") / 100', "fractions already"),
        ('column("t.csv", "a") + column("t.csv", "b") / 1000', ""),
        ('(1 - column("t.csv", "p") / 100) * 100 [kN]', ""),
        ('column("t.csv", "p") / 100 * 500 [kN]', ""),
        ('100 - column("t.csv", "p")', ""),
    ],
)
def test_a_unit_that_a_formula_passes_over(tmp_path, formula, said):
    text = f"const v = {formula}\n{X}limit g fails when X * v[1] > 3 * v[2]"
    model = write(tmp_path, m_rel=text, t_csv="a (m),b (mm),p (%),q\n1,20,5,5%\n2,30,7,7%")
    warnings = [own.message for own in reldsl.compile(model).warnings]
    assert [said in own for own in warnings] == [True] * bool(said)


def test_a_mean_and_a_probability_from_columns(tmp_path):
    text = """
        V ~ Tabulated(values = column("t.csv", "v"), exceedance = column("t.csv", "p")) [km/h]
        R ~ Normal(mean = mean(column("t.csv", "v")), std = 1e-6) [km/h]
        limit g fails when V >= R
        """
    model = write(tmp_path, m_rel=text, t_csv="v [m/s],p [%]\n20,0.9\n25,0.2\n30,0.01")
    result = reldsl.compile(model).solve(method="form")
    assert result.pf == pytest.approx(0.002, rel=1e-3)
    assert result.design_point["V"] == pytest.approx(90, rel=1e-4)


def test_observed_values_are_converted_too(tmp_path):
    text = """
        m ~ Normal(mean = 0.3, std = 0.05) [MPa]
        observe 0.9 * column("t.csv", "fc_psi") ~ Normal(mean = m, std = 0.04 [MPa])
        limit g fails when m <= 0.22 [MPa]
        """
    result = reldsl.compile(write(tmp_path, m_rel=text, t_csv=column("fc_psi"))).solve()
    precision = 1 / 0.05**2 + len(CORES) / 0.04**2
    mean = (0.3 / 0.05**2 + 0.9 * PSI * sum(CORES) / 0.04**2) / precision
    assert result.pf == pytest.approx(ndtr((0.22 - mean) * precision**0.5), rel=4 * result.cov)


@pytest.mark.parametrize(
    ("table", "row", "is_said"),
    [
        ("X,y (N)\n1,2500", "1.0,2.5,", True),
        ("X,y\n-,N\n1,2500", "1.0,2.5,", True),
        ("X    y [KN]\n1    2.5", "1.0,2.5,", False),
        ("X,y\n20%,2.5 kN", "0.2,2.5,", False),
    ],
)
def test_imported_runs_are_brought_into_the_ports_units(tmp_path, table, row, is_said):
    model = command_model(tmp_path, 'command = "x"', outputs="y [kN]", t_csv=table)
    assert (
        "converted to kN" in cli("cache", "import", model, tmp_path / "t.csv").stderr
    ) == is_said
    assert cli("cache", "export", model).stdout.splitlines()[1] == row


@pytest.mark.parametrize(
    ("header", "value", "stored"),
    [
        ("run,X,y (Mpa)", "2.5", "2.5"),
        ("run,X,y (N/mm2)", "2.5", "2.5"),
        ("run,X,y (KSI)", "2.5", None),
        ("run,X,y\n-,-,psi", "2.5", None),
        ("run,X,y", "2.5 psi", None),
    ],
)
def test_a_manual_sheet_reads_units_as_other_tables_do(tmp_path, header, value, stored):
    table = f"{header}\n,0.5,{value}\n,0.7,NA\n"
    model = command_model(tmp_path, "manual = true", outputs="y [MPa]", s_runs_csv=table)
    result = cli("solve", model, "--method", "form")
    assert ("is not in MPa" in result.stderr) == (stored is None)
    rows = cli("cache", "export", model).stdout.splitlines()[1:]
    assert rows == [f"0.5,{stored},"] * bool(stored)


def test_per_cent_cells_in_a_manual_sheet(tmp_path):
    table = "run,X,y (%)\n,0.5,14.5%\n"
    model = command_model(tmp_path, "manual = true", outputs="y [%]", s_runs_csv=table)
    cli("solve", model, "--method", "form")
    assert cli("cache", "export", model).stdout.splitlines()[1] == "0.5,14.5,"


@pytest.mark.parametrize(
    ("name", "taken", "likely"),
    [
        ("mt", "which is 1 kg", "t"),
        ("daNm", "decanumber_meter", "daN*m"),
        ("ftlb", "femtotroy_pound", "ft*lbf"),
        ("pli", "picolink", "lbf/inch"),
        ("pct", "picocarat", "%"),
        ("gal", "gallon", "galileo"),
        ("klb", "kilopound", "kip"),
        ("k", "boltzmann_constant", "kip"),
        ("M", "molar", "m"),
        ("Pas", "pascal", "Pa*s"),
        ("MPas", "megapascal", "MPa*s"),
        ("Nms", "number_meter", "N*m*s"),
    ],
)
def test_a_name_that_pint_takes_for_something_else(name, taken, likely):
    def warnings(unit):
        return reldsl.compile(
            f"V ~ Normal(mean = 5, std = 1) [{unit}]\nlimit g fails when V < 0"
        ).warnings

    try:
        (warning,) = warnings(name)
    except reldsl.ModelError as error:
        # Pint 0.26 has dropped this reading, and a name that is refused misleads no one.
        assert "number_meter" in taken and f"unknown unit '{name}'" in str(error)
        return
    assert taken in warning.message and f"[{likely}]" in warning.help
    assert not warnings(likely) and not warnings(warning.help.split("[")[1].partition("]")[0])


def test_rarer_units_get_no_warning():
    for (
        unit
    ) in "kt lbs hrs Mpsi tf daN a um mbar psf mN Mg kWh mph °C ‰ mA L rpm kg*m/°C week".split():  # noqa: SIM905
        assert not reldsl.compile(
            f"V ~ Normal(mean = 5, std = 1) [{unit}]\nlimit g fails when V < 0 [{unit}]"
        ).warnings


def test_a_root_and_customary_names_in_a_unit():
    assert constant_of("2 [MPa*sqrt(m)] / 1 [MPa*mm^0.5]")[0] == pytest.approx(2 * 1000**0.5)
    assert constant_of("1 [cfs] / 1 [m^3/s]")[0] == pytest.approx(FOOT**3)
    assert constant_of("144 [psf] / 1 [psi]")[0] == pytest.approx(1)


def test_a_coefficient_of_variation_of_a_temperature():
    text = "T ~ Normal(mean = {}, cov = 0.1) [degC]\nlimit g fails when T > 26 [degC]"
    with pytest.raises(reldsl.ModelError, match="reads in two ways"):
        reldsl.compile(text.format("68 [degF]"))
    for mean in ("20", "20 [°C]"):
        assert reldsl.compile(text.format(mean)).solve(method="form").beta == pytest.approx(3)
