import re

import pytest
from helpers import ROOT, X12, cli, solve, write
from matplotlib.figure import Figure
from pages import Page

import reldsl

HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(1)> {{ 7 * 7 }} $\\frac$"


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("method", "figures"), [("form", 3), ("pdem", 5), ("active", 4)])
def test_the_report_is_self_contained_and_keeps_text_as_text(tmp_path, method, figures):
    text = f"# {HOSTILE}\n{X12}limit g fails when X1 + (X2 # $<b>$\n) >= 4\n"
    model, report = write(tmp_path, **{"<i>_rel": text}), tmp_path / "r.html"
    assert cli("solve", model, "--method", method, "--report", report).exit_code == 0
    html = report.read_text("utf-8")
    page = Page(html)
    assert page.tags.count("svg") == figures
    assert not {"script", "img", "link", "i", "b"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    assert not re.search("https?://", html)
    assert text in page.text
    assert solve(model, method="form").model_hash in page.text
    assert page.text.index("converged") < page.text.index("as declared")


@pytest.mark.slow
def test_a_report_of_no_result_leads_with_the_warning(tmp_path):
    model = write(tmp_path, m_rel=f"{X12}limit g fails when tanh(X1 + X2) >= 4")
    for flags in ([], ["--method", "active"], ["--solver", "max_calls=1"]):
        assert cli("solve", model, "--report", tmp_path / "r.html", *flags).exit_code == 3
        text = Page((tmp_path / "r.html").read_text("utf-8")).text
        assert text.index("NOT CONVERGED") < text.index("Warning.") < text.index("Variables")


@pytest.mark.slow
def test_sweep_report(tmp_path):
    cli("sweep", ROOT / "models" / "truss.rel", "v_max=0.11,0.14", "--report", tmp_path / "r.html")
    assert "Failure probability over v_max" in Page((tmp_path / "r.html").read_text("utf-8")).text


@pytest.mark.slow
def test_a_grid_gets_its_lines_and_a_map_with_the_target(tmp_path):
    axes = "A=80:110:3", "years=1,50"
    cli(
        "sweep",
        ROOT / "models" / "tie.rel",
        *axes,
        "--method",
        "form",
        "--report",
        tmp_path / "r.html",
    )
    text = Page((tmp_path / "r.html").read_text("utf-8")).text
    for part in (
        "requirements met at 3 of 6",
        "probability over A and years",
        "β over A",
        "target 4.26",
    ):
        assert part in text


@pytest.mark.slow
def test_the_verdict_and_the_design_lead_the_report(tmp_path):
    model, report = ROOT / "models" / "partial_factors.rel", tmp_path / "r.html"
    cli("design", model, "--method", "form", "--report", report)
    text = Page(report.read_text("utf-8").partition("</h1>")[2]).text.strip()
    assert text.startswith("met: beta(first)") and text.index("z = 3.04") < text.index("pf")
    assert all(part in text for part in ("Partial factors", "Limit states", "+0.641"))
    cli("solve", model, "--report", report)
    assert 'class="verdict open">\n<p class="status">NOT MET' in report.read_text("utf-8")


def test_plot_and_notebook_table():
    result = solve(ROOT / "models" / "parabola.rel")
    figures = result.plot()
    assert len(figures) == 3 and all(isinstance(figure, Figure) for figure in figures)
    assert figures[0].axes[0].lines[0].get_ydata()[-1] == result.pf
    table = Page(result._repr_html_())
    assert "table" in table.tags and "95 % interval" in table.text


@pytest.mark.slow
def test_a_heavy_tail_does_not_squeeze_the_plane():
    text = "R ~ LogNormal(data = [41, 34, 27, 42, 45], predictive = true)\nn ~ Poisson(mean = 3)\n"
    result = reldsl.compile(f"{text}limit g fails when R <= 3 * n").solve(method="form")
    low, high = result.plot()[-1].axes[0].get_xlim()
    assert low < result.design_point["R"] and 60 < high < 300


@pytest.mark.slow
def test_the_report_of_an_existing_structure(tmp_path):
    text = """const x = range(0, 30)
        const age = range(1, 5)
        t[31] ~ Normal(mean = 10, std = 1)
        correlation(t) = squared_exponential(x, length = 20)
        B ~ Bernoulli(p = 0.5)
        observe 9 ~ Normal(mean = t[3] + B, std = 0.5)
        limit g fails when mean(t) - age / 2 <= 5 over age
        require beta >= 4
        solver { target_cov = 0.05 }"""
    model, report = write(tmp_path, m_rel=text), tmp_path / "r.html"
    assert cli("solve", model, "--report", report).exit_code == 4
    page = Page(report.read_text("utf-8")).text
    for title in (
        "β along age",
        "Prior and posterior of t[",
        "posterior of B",
        "t at the design point",
    ):
        assert title in page
    assert "met until" in page and "9 ~ Normal(mean = t[3] + B, std = 0.5)" in page


def test_a_field_in_the_plane_is_drawn_as_a_surface():
    text = """const y = floor(range(0, 24) / 5)
        c[25] ~ Normal(mean = 0, std = 1)
        correlation(c) = matern32(range(0, 24) - 5 * y, y = y, length = 2)
        limit g fails when c[13] >= 3"""
    axes, bar = solve(text, method="form").plot()[0].axes
    assert (axes.get_ylabel(), bar.get_ylabel()) == ("y", "c")
    assert bar.get_ylim()[1] == pytest.approx(3, abs=0.3)
