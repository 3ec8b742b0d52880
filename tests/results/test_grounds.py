import hashlib
import re
import subprocess

import numpy as np
import pytest
from helpers import COMMAND, RS, X12, bound, command_model, python_model, write
from hypothesis import given
from hypothesis import strategies as st
from pages import Page, report_of
from scipy import stats

import reldsl
from reldsl.language.fitting.fit import plotting_positions
from reldsl.results.findings.grounds import Shown
from reldsl.results.report.fits import fits_block
from reldsl.results.report.text import number, quantity
from reldsl.surrogates.classical import ClassicalKriging, KrigingForm
from reldsl.surrogates.classifier import _BROAD_SHARE, PropagationFitter, _prior
from reldsl.surrogates.propagation import NOISE, whitener

BEAM = """
def f(X1, X2):
    if 0.3 < X1 % 1 < 0.45:
        raise RuntimeError("mesher <b>gave up</b>")
    return float(open("capacity.txt").read()) - X1 - X2 - 0.05 * X2**2
"""


@pytest.fixture(scope="module")
def beam(tmp_path_factory):
    folder = tmp_path_factory.mktemp("beam")
    write(folder, capacity_txt="4")
    model = python_model(folder, BEAM, "on_error = unknown", variables=X12, inputs="X1, X2")
    return folder, *report_of(model, "--solver", "target_cov=0.1")


@pytest.mark.slow
def test_the_verdict_and_what_governs_come_before_the_evidence(beam):
    text = beam[1].text
    titles = ["converged", "Design point", "as declared", "The surrogate", "Leave-one-out: y"]
    titles += [
        "Who chose",
        "the guard found",
        "the audit found",
        "Simulator sim",
        "Failed runs",
        "Record",
    ]
    places = [text.index(title) for title in titles]
    assert places == sorted(places)
    assert beam[2]["surrogate"]["y"] in text


def test_every_run_is_accounted_for(beam):
    _, page, fields = beam
    rows = page.table("chosen by")
    assert {row["chosen by"].replace(" ", "_"): int(row["runs"]) for row in rows} == fields[
        "runs_by"
    ]
    for row in rows:
        assert int(row["runs"]) == sum(int(row[own]) for own in ("failed", "safe", "no value"))
    assert sum(int(row["no value"]) for row in rows) == fields["failed_runs"] > 0


def test_failed_runs_are_listed_with_their_inputs_and_stay_text(beam):
    _, page, fields = beam
    rows = page.table("")
    assert len(rows) == fields["failed_runs"] and "b" not in page.tags
    for row in rows:
        assert 0.3 < float(re.match(r"X1\s=\s([^,]+)", row["inputs"])[1]) % 1 < 0.45
        assert "mesher <b>gave up</b>" in row["what went wrong"]


def test_files_have_the_hashes_of_sha256sum_and_no_whole_paths(beam):
    folder, page, _ = beam
    assert {row["file"]: row["SHA-256"] for row in page.table("file")} == {
        name: hashlib.sha256((folder / name).read_bytes()).hexdigest()
        for name in ("sim.py", "capacity.txt")
    }
    assert str(folder) not in page.text


def test_a_command_shows_its_template_and_listed_files_and_no_secret(tmp_path, monkeypatch):
    monkeypatch.setenv("LICENCE_KEY", "swordfish")
    options = """command = "sh run.sh"
        files = ["run.sh"], templates = ["deck.txt"], y = read("deck.txt", "(.+)")"""
    model = command_model(tmp_path, options, run_sh=": $LICENCE_KEY\n", deck_txt="{{X}}\n")
    page, _ = report_of(model, "--method", "form")
    assert [(row["file"], row["role"], row["SHA-256"]) for row in page.table("file")] == [
        ("run.sh", "listed in 'files'", hashlib.sha256(b": $LICENCE_KEY\n").hexdigest()),
        ("deck.txt", "template", hashlib.sha256(b"{{X}}\n").hexdigest()),
    ]
    assert "LICENCE_KEY" in page.text and "The surrogate" not in page.text
    assert hashlib.sha256(b"swordfish").hexdigest() not in page.text


@pytest.mark.slow
def test_the_guard_tells_of_a_region_that_it_found():
    def two_modes(X1, X2):
        return 3 - X1 if X1 > -2.8 else -1 + 0.1 * X2

    result = bound(two_modes, X12, "X1, X2").solve(max_calls=30)
    assert result._grounds.outcomes["guard", Shown.UNFORESEEN] > 0
    plain = bound(lambda X1, X2: 3 - X1 - X2, X12, "X1, X2").solve(target_cov=0.1)
    assert plain.runs_by["guard"] and not plain._grounds.outcomes["guard", Shown.UNFORESEEN]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "said"),
    [
        ("require beta >= 4", "'Not met' needs no guard"),
        ("require beta >= 1", "as far as matters for the target"),
        ("solver { max_calls = 9 }", "may not have finished"),
    ],
)
def test_the_guard_is_not_credited_with_more_than_it_did(tmp_path, more, said):
    body = "import math\ndef f(X1, X2): return 3 - X1 - X2 + 0.3 * math.sin(X1 * X2)"
    page, _ = report_of(python_model(tmp_path, body, "", f"y <= 0\n{more}", X12, "X1, X2"))
    assert said in page.text and "satisfied at the end" not in page.text


@pytest.mark.slow
def test_leave_one_out_is_not_the_fit_itself(rng):
    result = bound(lambda X1, X2: 3 - X1 + np.sin(40 * X2), X12, "X1, X2").solve(max_calls=25)
    (output,) = result._grounds.validation.outputs
    assert len(output.actual) == result.calls and 0.4 < output.error < 1.5


def test_an_audit_shows_its_figure_beside_the_surrogates(tmp_path):
    model = write(tmp_path, m_rel=f"{X12}limit g fails when X1 + X2 >= 3")
    page, fields = report_of(model, "--method", "agpc_is", "--solver", "target_cov=0.2")
    (row,) = page.table("of")
    assert int(row["draws"]) >= fields["runs_by"]["audit"] > 0
    assert [*map(float, row["95 % interval"].split(" to "))] == pytest.approx(
        fields["interval"], rel=0.01
    )
    assert float(row["surrogate alone"]) == pytest.approx(stats.norm.sf(3 / 2**0.5), rel=0.2)
    assert "chance of failure" in page.text and row["the result's interval"] == "is the audit's"


def test_a_method_as_published_is_said_to_have_no_guard(tmp_path):
    model = write(tmp_path, m_rel=f"{X12}limit g fails when X1 + X2 >= 2")
    page, _ = report_of(model, "--method", "ak_mcs", "--solver", "variant=published")
    assert "has no guard" in page.text and "Leave-one-out: margin" in page.text


@pytest.mark.slow
def test_a_sweep_counts_each_run_once(tmp_path):
    variables = f"{X12}threshold t = 0\n"
    model = python_model(
        tmp_path, "def f(X1, X2): return 3 - X1 - X2", "", "y <= t", variables, "X1, X2"
    )
    page, results = report_of(model, "t=0,0.5", "--solver", "target_cov=0.1", command="sweep")
    rows = page.table("chosen by")
    assert sum(int(row["runs"]) for row in rows) == sum(own["new_calls"] for own in results)
    assert all(int(row["runs"]) == int(row["failed"]) + int(row["safe"]) for row in rows)
    assert page.table("file")[0]["file"] == "sim.py"


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_classical_leave_one_out_against_refitting(rng, trend):
    x = rng.standard_normal((15, 2))
    y, form, lengths = (
        np.sin(x[:, 0]) + x[:, 1] ** 2,
        KrigingForm("matern52", trend),
        np.array([1.5, 2.0]),
    )
    refitted = []
    for row in range(len(x)):
        rest = np.arange(len(x)) != row
        kriging = ClassicalKriging(x[rest], y[rest], form, lengths / x[rest].std(axis=0))
        refitted.append(y[row] - kriging.mean(x[[row]])[0])
    quick = ClassicalKriging(x, y, form, lengths / x.std(axis=0)).leave_one_out()
    assert quick == pytest.approx(refitted, abs=1e-6)


def test_the_classifiers_leave_one_out_against_dropping_each_site(rng):
    u = 2 * rng.standard_normal((25, 2))
    labels = np.where(u[:, 0] + np.sin(2 * u[:, 1]) < 1, 1.0, -1.0)
    fitter = PropagationFitter(2)
    classifier = fitter.fit(u, labels, review=True)
    prior, sites, plain = _prior(u, u, classifier.scale, _BROAD_SHARE), fitter._sites, []
    for row in range(len(u)):
        kept = np.arange(len(u)) != row
        explained = whitener(prior, sites.precision * kept) @ prior
        covariance = prior - explained.T @ explained
        plain.append(covariance[row] @ (sites.shift * kept) / np.sqrt(covariance[row, row] + NOISE))
    assert classifier.leave_one_out() == pytest.approx(plain, rel=1e-3, abs=1e-3)


def test_variables_stand_as_declared_and_in_handy_units(tmp_path):
    text = """P ~ Gumbel(quantile = 50e3, p = 0.95,  # from the code
          cov = 0.2) [N]
        E ~ LogNormal(mean = 2.1e11, cov = 0.05) [Pa]
        n ~ Normal(mean = 50000, std = 2e-5)
        correlation(P, E, kind = spearman) = (0.3)
        characteristic(P) = 50 [kN]
        limit g fails when P >= E * 4e-7 [m^2] * n / 50000"""
    page, fields = report_of(write(tmp_path, m_rel=text), "--method", "form")
    load, modulus, plain = page.table("variable", "as declared")
    assert load["as declared"].startswith("Gumbel(quantile = 50e3, p = 0.95, cov = 0.2) [N]")
    assert (load["95 %"], modulus["mean"], plain["mean"], plain["std"]) == (
        "50 kN",
        "210 GPa",
        "50000",
        "2e-5",
    )
    assert "correlation(P, E, kind = spearman) = (0.3)." in page.text
    (factor,) = page.table("value")
    assert factor["characteristic"] == "50 kN"
    assert factor["at the design point"] == f"{fields['design_point']['P'] / 1e3:.4g} kN"
    assert not re.search(r"\de\+\d", page.text)


@given(
    st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300),
    st.integers(1, 10),
)
def test_a_number_reads_back_as_itself(value, digits):
    assert float(number(value, digits)) == float(f"{value:.{digits}g}")
    assert not re.search(r"e\+|e-?0|^-0$", number(value, digits))


def test_only_newtons_and_pascals_take_a_prefix():
    shown = [
        quantity(*own)
        for own in [(5e4, "N"), (999, "N"), (2e6, "N*m"), (2.1e5, "MPa"), (2.1e5, "N/mm^2")]
    ]
    assert shown == ["50 kN", "999 N", "2 MN*m", "210000 MPa", "210000 N/mm^2"]


def test_data_are_drawn_against_one_draw_of_their_fit():
    data = [21, 24.5, 22.1, 27.9, 23.3, 25.2, 20.4]
    model = reldsl.compile(
        f"v ~ LogNormal(data = {data}, loc = 10, max_of = 50)\nlimit g fails when v > 40"
    )
    variables = model._compiled.problem.declared.variables
    ((_, figure),) = fits_block(variables, model.solve(method="form").to_dict()).figures
    fit, points, design = figure.axes[0].lines
    logs = np.log(np.subtract(data, 10))
    assert np.log(fit.get_xdata() - 10) == pytest.approx(
        logs.mean() + logs.std(ddof=1) * fit.get_ydata()
    )
    assert [*points.get_xdata()] == sorted(data) and design.get_xdata() == pytest.approx([40])
    assert stats.norm.cdf(points.get_ydata()) == pytest.approx((np.arange(7) + 0.5) / 7)


@pytest.mark.parametrize("side", [1, -1])
def test_censored_data_have_kaplan_and_meiers_positions(rng, side):
    lives, stops = rng.weibull(2, 60), rng.uniform(0.5, 1.6, 60)
    values, is_censored = np.minimum(lives, stops), stops < lives
    after = stats.ecdf(stats.CensoredData.right_censored(values, is_censored)).cdf.evaluate
    measured = np.sort(values[~is_censored])
    wanted = (after(measured) + after(measured - 1e-12)) / 2
    order = np.argsort(side * values)
    found = plotting_positions(side * values[order], side * is_censored[order])
    assert (found if side > 0 else 1 - found[::-1]) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.slow
def test_a_reader_that_leaves_does_not_cost_the_report(tmp_path):
    model, report = (
        write(tmp_path, m_rel=f"{RS}limit g fails when S >= R\nrequire beta >= 5"),
        tmp_path / "r.html",
    )
    command = [*COMMAND, "solve", model, "--method", "form", "--report", report]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 4 and "NOT MET" in Page(report.read_text("utf-8")).text
