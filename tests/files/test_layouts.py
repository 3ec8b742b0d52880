"""Tables as people and programs lay them out, and rows that are no measurements."""

import csv
import io

import numpy as np
import pytest
from helpers import cli, command_model, write
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from tables import CORES, PSI, column, seen

import reldsl
from benchmarks.workbooks import saved, sheet, workbook
from reldsl.files.table import read_measurements

FC = '"t.csv", column = "fc"'
MEAN, STD = np.mean(CORES), np.std(CORES, ddof=1)


def table(header, row, values=CORES):
    """`row` is a format of the value `v` and its number `n`, or a function of both."""
    rows = [row(v, n) if callable(row) else row.format(v=v, n=n) for n, v in enumerate(values, 1)]
    return "\n".join([header] * bool(header) + rows) + "\n"


@pytest.mark.parametrize(
    ("text", "data"),
    [
        (table("year    fc", "{n:4d} {v:7}"), FC),
        (table("core no   fc (MPa)   site", "C {n:<5}   {v:8}   North pier"), FC),
        (table("# n fc", "{n} {v:.6e}"), FC),
        (table("# n,fc", "{n},{v}"), FC),
        (
            table(
                "id    mass    fc\n----  ----  ----",
                lambda v, n: f"{n:<6}{'2.31' * (n % 3 > 0):6}{v}",
            ),
            FC,
        ),
        (table("| id | fc |\n|----|---:|", "| C{n} | {v} |"), FC),
        (table("id\t\tfc\tmass", "specimen{n}\t{v}\t2.3"), FC),
        (table("", "{v}"), '"t.csv"'),
        (table("# by the lab\n# in 2026, at 28 days", "{v}"), '"t.csv"'),
        (table("", "{n};{v}").replace(".", ","), '"t.csv", column = 2'),
        (table("", "{n}  {v}"), 'column("t.csv", 2)'),
        (table("", "C{n},{v}"), '"t.csv", column = 2'),
        (table("# survey\nsite\tfc\n15s\t8n", "0123\t{v}"), FC),
        (table('"fc" "mass"', '"{n}" {v} 2.3'), FC),
        (table('"fc","mass"', '"{n}",{v},2'), FC),
        (table('"fc"', '"{n}"\t{v}'), '"t.csv"'),
        (table('"x"', '"{n}" {v}'), '"t.csv"'),
        (table('"","x"', '"{n}",{v}'), '"t.csv"'),
        (table("id,fc （MPa）", "{n},{v}").replace("3", "３"), FC),
        (table("id,fc\nname,-", "{n},{v}"), FC),
        (table("fc", "{v} MPa"), '"t.csv"'),
        (table("id,fc,unit", "{n},{v},MPa"), FC),
        (table("kind,fc", "max,{v}"), FC),
        (table("id;fc;span", lambda v, n: f"C{n};{v};" + ("east" if n == 1 else '"')), FC),
        (table("site,span,fc", lambda v, n: ("A,east" if n == 1 else '","') + f",{v}"), FC),
        (
            table("id,fc,note", lambda v, n: f"C{n},{v}," + ('"\ncracked"' if n == 4 else '"a,"')),
            FC,
        ),
        (table("id,fc,mass,note", lambda v, n: f"C{n},{v},2.3" + ",7" * (n % 5 == 0)), FC),
        (table("id,fc", lambda v, n: f"{'SD' if n == 32 else 'NE'},{v}"), FC),
    ],
)
def test_an_ordinary_file_is_read_without_a_warning(tmp_path, text, data):
    assert seen(tmp_path, text, data) == (sorted(CORES), "")


@pytest.mark.parametrize("gap", ["NA", "n/a", "NaN", "#N/A", "-", "."])
@pytest.mark.parametrize("data", [FC, 'column("t.csv", "fc")'])
def test_a_sign_for_no_value_is_left_out_and_said(tmp_path, gap, data):
    found = seen(tmp_path, table("id,fc", "{n},{v}", [gap, *CORES[:9], gap, *CORES[9:]]), data)
    assert found.is_of(CORES) and "no value for 'fc' on lines 2, 12" in found.said


def test_a_ditto_mark_among_the_values(tmp_path):
    found = seen(tmp_path, table("id,fc", "{n},{v}", [*CORES[:3], '"', "do.", *CORES[3:]]), FC)
    assert found.is_of([*CORES, CORES[2], CORES[2]])


@pytest.mark.parametrize(("unit", "size"), [("%", 1), ("", 0.01)])
def test_per_cent_cells(tmp_path, unit, size):
    right = (sorted(float(f"{own * size:.6g}") for own in CORES), "")
    assert seen(tmp_path, table("loss (%)", "{v}%"), unit=unit) == right
    assert seen(tmp_path, table("n;fc", "{n};{v} %").replace(".", ","), FC, unit) == right
    cells = sheet([["loss (%)"], *([round(own / 100, 3)] for own in CORES)], style=1)
    saved(tmp_path / "t.xlsx", workbook(cells, ["0.0%"]))
    assert seen(tmp_path, None, '"t.xlsx"', unit) == right


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            table("mill,fu,fc,note", lambda v, n: f"A{', line 2' * (n == 7)},{n + 50},{v}"),
            "line 8 are shifted",
        ),
        (
            table("mill,fu,fc,note", lambda v, n: f"A{', B' * (n == 7)},{n + 50},{v},"),
            "line 8 are shifted",
        ),
        (
            table("mill,site,fc,fu", lambda v, n: f"A{',B' * (n != 7)},{v},{n + 50}"),
            "line 8 are shifted",
        ),
        (
            table("mill,fu,fc,note", lambda v, n: f"A{',2' * (n == 7)},{n + 90},{v}"),
            "line 8 may be shifted",
        ),
        (
            table("n fu fc", lambda v, n: f"{n} {n + 90} {v}" if n != 7 else f"{n} {v}"),
            "line 8 has 2 words",
        ),
        (table("fc\tfu", "{n}\t{v}\t50"), "the row's name"),
        (table("n,fc", lambda v, n: f"{n},{v}{'%' * (n > 1)}"), "a bare number on line 2"),
        (table("n,fc", lambda v, n: f"{n},{v} {'psi' if n == 7 else 'MPa'}"), "in psi on line 8"),
        (table("fc,unit", lambda v, n: f"{v},{'psi' if n == 7 else 'MPa'}"), "'psi' on line 8"),
        (table("n,fc", lambda v, n: f"{'# ' * (n == 7)}{n},{v}"), "a '#' starts line 8"),
        (table("", "{n},{v}"), "it has no header"),
    ],
)
def test_what_reads_in_two_ways_is_said(tmp_path, text, cause):
    assert cause in seen(tmp_path, text, FC).said


def test_a_header_that_is_a_number(tmp_path):
    assert "2026 on line 1 counts as a value" in seen(tmp_path, column("2026")).said
    assert seen(tmp_path, column("2026"), '"t.csv", column = "2026"') == (sorted(CORES), "")


def test_a_comma_in_a_file_without_a_header(tmp_path):
    decimals = seen(tmp_path, table("", "{v}").replace(".", ","))
    assert decimals.is_of(CORES) and "read as a decimal mark" in decimals.said
    years = seen(tmp_path, table("", lambda v, n: f"{1990 + n},{v:.0f}"))
    assert years.values is None and "decimal mark or a separator" in years.said
    assert seen(tmp_path, table("no load", "{n} {v:.0f}5")).values is None


@pytest.mark.parametrize(
    "last",
    [
        *(
            f"{label},33"
            for label in ("Avg", "Mean value", "S.D.", "Std. dev.", "Moyenne", "平均值")
        ),
        f"Keskmine,{MEAN:.1f}",
        f",{MEAN:.2f}",
        f"about,{MEAN:.0f}\nSD,{STD:.0f}",
        f"all,{sum(CORES):.1f}",
        f"SD,{STD:.2f}",
        f"CV,{100 * STD / MEAN:.1f}",
        f"lowest,{min(CORES)}\nspread,{np.std(CORES):.2f}",
    ],
)
def test_a_row_that_sums_up_is_refused(tmp_path, last):
    found = seen(tmp_path, table("id,fc", "C{n},{v}") + last, FC)
    assert found.values is None and "sums up the others" in found.said


@pytest.mark.parametrize("last", [f"{MEAN:.1f}", f"{sum(CORES):.1f}", f"{MEAN:.2f}\n{STD:.2f}"])
def test_such_a_row_is_known_without_a_label(tmp_path, last):
    assert "of the rows above stands on line" in seen(tmp_path, column("fc") + last).said


def test_a_numbered_test_may_equal_the_mean(tmp_path):
    assert not seen(tmp_path, table("id,fc", "C{n},{v}", [*CORES, round(MEAN, 1)]), FC).said


def test_so_may_a_bound_and_any_value_of_coarse_data(tmp_path):
    assert not seen(tmp_path, column("fc", [*CORES, f">{MEAN:.2f}"])).said
    assert not seen(tmp_path, column("fc", [round(own) for own in (*CORES, MEAN)])).said


def test_imported_and_manual_runs_are_screened_too(tmp_path):
    rows = [f"{x},{v}" for x, v in zip(np.linspace(-1, 2, 32).round(2), CORES, strict=True)]
    model = command_model(tmp_path, "manual = true")
    runs = write(tmp_path, t_csv="\n".join(["X,y", *rows, "3,-9999"]))
    assert "-9999 on line 34" in cli("cache", "import", model, runs).stderr
    write(
        tmp_path,
        s_runs_csv="\n".join(["run,X,y,", *(f",{own}," for own in rows), f",0.5,{MEAN},avg"]),
    )
    assert "line 34 sums up" in cli("solve", model).stderr


@pytest.mark.parametrize("code", ["99.9", "-9999", "-99", "999", "0", "-1", "1e+20", "32767"])
def test_a_code_for_a_missing_value_is_named(tmp_path, code):
    found = seen(tmp_path, column("fc", [*CORES[:5], code, *CORES[5:]]))
    assert f"{code} on line 7 looks like a code" in found.said


@pytest.mark.slow
def test_clean_samples_seldom_get_a_warning(tmp_path):
    rng, warned = np.random.default_rng(2), 0
    for _ in range(300):
        draws = rng.choice([rng.normal, rng.gumbel, rng.lognormal])(size=rng.integers(6, 60))
        values = (10 ** rng.uniform(0, 3) * (rng.uniform(4, 12) + draws)).round(rng.integers(0, 3))
        remarks = []
        found = read_measurements(write(tmp_path, t_csv=column("x", values)), None, remarks.append)
        warned += bool(remarks or found.doubts)
    assert warned <= 4


LIVES = [352_000, 590_000, 740_000, 1_130_000, 1_680_000, 2_470_000]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (column("fc", [*LIVES, 5e6, 5e6]), "the 2 largest values are all 5000000"),
        (column("fc", [*LIVES, *[5_012_345] * 3]), "these ties"),
        (
            table("fc,end", lambda v, n: f"{v},{'run-out' if n == 6 else 'broke'}", LIVES),
            "run-out on line 7",
        ),
        (table("fc,censored", lambda v, n: f"{v},{n // 6}", LIVES), "run-out on line 7"),
    ],
)
def test_run_outs_that_are_written_as_failures(tmp_path, text, cause):
    said = seen(tmp_path, text, FC, "").said
    assert cause in said and "as in >" in said and "remove" not in said


@pytest.mark.parametrize(
    "observed",
    [
        'observe column("t.csv", "N") ~ LogNormal(mu_log = m, sigma_log = 0.7)',
        'const N = column("t.csv", "N")\nobserve log(N[2:10] / 10) + log(10) ~ Normal(mean = m, std = 0.7)\nobserve log(352000) ~ Normal(mean = m, std = 0.7)',
    ],
)
def test_bounds_are_observed_as_bounds(tmp_path, observed):
    text = f"m ~ Normal(mean = 13.5, std = 1)\n{observed}\nlimit g fails when m <= 13.6"
    cells = [*LIVES, ">3000000", ">3000000", "≥2500000", "<400000"]
    result = reldsl.compile(write(tmp_path, m_rel=text, t_csv=column("N", cells))).solve()

    def density(m):
        life = stats.lognorm(0.7, scale=np.exp(m))
        bounds = life.sf([3e6, 3e6, 2.5e6]).prod() * life.cdf(4e5)
        return stats.norm.pdf(m, 13.5) * (life.pdf(LIVES) * 1e6).prod() * bounds

    right = integrate.quad(density, 11, 13.6)[0] / integrate.quad(density, 11, 17)[0]
    assert result.converged and not result.warnings
    assert result.pf == pytest.approx(right, rel=4 * result.cov)


@pytest.mark.parametrize("use", ["mean(N)", "N[7]", "-N", "1 / N", "sort(N)"])
def test_a_bound_is_no_number_to_compute_with(tmp_path, use):
    text = column("N", [*LIVES, ">3000000"])
    found = seen(
        tmp_path, text, f"{use} + [1, 2, 3, 4, 5, 6, 7]", "", 'const N = column("t.csv", "N")'
    )
    assert found.values is None and "line 8: '>3000000' is a bound" in found.said
    assert "remove" not in found.said


@st.composite
def ways_to_write(draw):
    """A file of the cores, and whether it is one that has no reason to be queried."""
    pick = lambda *choices: draw(st.sampled_from(choices))  # noqa: E731
    heading, size = pick(("fc", 1), ("FC (Mpa)", 1), ("fc [KSI]", 1e3 * PSI), ("fc (kN/cm2)", 10))
    values = [float(f"{own / size:.7g}") for own in CORES]
    odd = pick(*[""] * 4, "NA", "-9999", "mean", "sum", "comma", "ditto", "quote", "again", "short")
    rows = [[f"C{n}", 2300 + 7 * n % 40, v, "east"] for n, v in enumerate(values)]
    at = draw(st.integers(1, len(rows) - 1))
    if odd in ("NA", "-9999"):
        rows.insert(at, ["C99", 2310, odd if odd == "NA" else -9999, "east"])
    elif odd in ("mean", "sum"):
        rows.append([pick("", "all", "Avg"), "", float(f"{getattr(np, odd)(values):.5g}"), ""])
    for row in rows[at::3] if odd in ("ditto", "quote") else ():
        row[3] = '"' if odd == "ditto" else '"6 inch'
    order = draw(st.permutations(range(4)))
    rows = [[row[i] for i in order] for row in [["id", "mass", heading, "span"], *rows]]
    rows[at + 1 : at + 1] = [rows[0]] * (odd == "again")
    rows[:0] = pick([], [], [["Cores of the east pier"]], [["# lab 2"]])
    is_clean, kind = (
        size == 1 and odd in ("", "ditto", "again"),
        pick(*",;\t| ", "aligned", "sheet"),
    )
    if kind == "sheet":
        return workbook(sheet([[own or None for own in row] for row in rows])), is_clean
    texts = [[str(own) for own in row] for row in rows]
    if kind in ";\t" and draw(st.booleans()):
        texts = [[own.replace(".", ",") for own in row] for row in texts]
    if odd == "comma":
        texts[-at][order.index(0)] += f"{kind[0] if len(kind) == 1 else ' '} bis"
    elif odd == "short":
        del texts[-at][pick(order.index(0), order.index(3))]
    if kind == "aligned":
        align = pick("{:14}", "{:>14}").format
        lines = ["".join(map(align, row)) for row in texts]
    elif odd in ("", "again") and kind != " " and draw(st.booleans()):
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=kind, quoting=csv.QUOTE_ALL).writerows(texts)
        lines = buffer.getvalue().splitlines()
    else:
        lines = list(map(kind.join, texts))
    return pick("\n", "\r\n").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16")), is_clean


@pytest.mark.slow
@settings(max_examples=150)
@given(ways_to_write())
def test_one_table_in_many_ways_gives_one_pf_or_a_message(tmp_path_factory, way):
    (data, is_clean), folder = way, tmp_path_factory.getbasetemp()
    if isinstance(data, dict):
        data = saved(folder / "t.xlsx", data).read_bytes()
    found = seen(folder, data, FC)
    if found.values is not None:
        pf = stats.norm.cdf(26, np.mean(found.values), np.std(found.values, ddof=1))
        is_right = pf == pytest.approx(stats.norm.cdf(26, MEAN, STD), rel=1e-4)
        # That the values are converted explains no other pf.
        causes = [own for own in found.said.splitlines() if "values are converted" not in own]
        assert is_right or causes
    assert not is_clean or found == (sorted(CORES), "")
