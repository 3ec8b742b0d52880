"""Shown values in the summary, the report and CSV files."""

import csv

import pytest
from helpers import X12, cli, strict_json, write
from pages import report_of

VALUES = """const span = 2 [m]
L ~ Normal(mean = 10, std = 1) [mm]
F ~ Normal(data = [3, 4, 5, 7])
let sag = L * F / 4
show span
show sag
show low = quantile(F, 0.05)
show shares = sobol(sag)
"""


def rows_in(path):
    return [*csv.DictReader(path.read_text("utf-8-sig").splitlines())]


def test_check_shows_what_needs_no_solve(tmp_path):
    out = cli("check", write(tmp_path, m_rel=VALUES)).stdout
    assert "shows, once solved: sag, shares" in out
    assert [line.split()[:2] for line in out.splitlines() if line.startswith("low")] == [
        ["low", "1.941"]
    ]


def test_the_summary_has_no_pf_and_the_exit_status_follows_the_verdict(tmp_path):
    text = "L ~ Normal(mean = 10, std = 1) [mm]\nshow s = std(2 * L)\nrequire s <= {} [mm]"
    done = [cli("solve", write(tmp_path, m_rel=text.format(limit))) for limit in (3, 1)]
    assert [own.exit_code for own in done] == [0, 4]
    lines = [line.split() for line in done[0].stdout.splitlines() if line]
    assert lines[0][:2] == ["verdict", "met:"] and "pf" not in [line[0] for line in lines]
    assert "mm" in lines[-1] and lines[-1][0] == "s"


@pytest.mark.slow
def test_the_report_has_a_histogram_and_bars(tmp_path):
    page, fields = report_of(write(tmp_path, m_rel=VALUES))
    assert fields["pf"] is None and page.tags.count("svg") + page.tags.count("img") >= 2
    bars = page.table("shares")
    assert [row["shares"] for row in bars] == ["F", "L"]
    assert bars[0]["total index"] == f"{fields['shown']['shares']['total']['F']:.3f}"
    assert fields["shown"]["low"]["fit_interval"][0] < 0 < fields["shown"]["low"]["value"]


def test_csv_along_an_axis(tmp_path):
    text = f"{X12}const t = range(1, 3)\nlimit g fails when X1 * t > 6 over t\nshow m = expectation(t * X2^2)"
    path = write(tmp_path, m_rel=text)
    fields = strict_json(cli("solve", path, "--json", "--csv", tmp_path / "a.csv").stdout)
    rows = rows_in(tmp_path / "a.csv")
    assert [float(row["t"]) for row in rows] == [1, 2, 3]
    assert [float(row["m"]) for row in rows] == fields["shown"]["m"]["value"]
    assert [float(row["cumulative"]) for row in rows] == fields["over"]["cumulative"]


def test_they_are_columns_of_a_sweep(tmp_path):
    path = write(tmp_path, m_rel=f"{X12}const a = 1\nshow m = expectation(a + X1^2)")
    done = cli("sweep", path, "a=1,2", "--csv", tmp_path / "a.csv", "--report", tmp_path / "a.html")
    assert done.exit_code == 0 and "m" in done.stdout.split()
    assert [float(row["m"]) for row in rows_in(tmp_path / "a.csv")] == pytest.approx(
        [2, 3], abs=0.01
    )
