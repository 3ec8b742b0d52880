"""Tables and lists of cases: their results, their ranks, bad rows, Ctrl-C, and what is written of them."""

import csv
import os
import re
import signal
from contextlib import contextmanager

import numpy as np
import pytest
from helpers import X, assert_hits, bound, cli, same_fields, strict_json, write
from results.pages import report_of
from scipy.special import ndtr

import reldsl
from reldsl.files.cases import MAX_CASES
from reldsl.studies import cases as case_studies
from reldsl.studies.study import Study

# β is (strength - load) / spread.
MEMBER = """const strength = 5 [kN]
const load = 2 [kN]
const spread = 1 [kN]
const target = 2
cases from "members.csv"
S ~ Normal(mean = load, std = spread) [kN]
limit yields fails when S >= strength
"""
REQUIRED = f"{MEMBER}require beta >= target\n"
TABLE = "member,strength [N],load,grade\nA,5000,2,x\nB,4500,2,y\nC,6000,2,z\n"


def members(folder, table=TABLE, text=REQUIRED, solver="solver { method = form }"):
    return write(folder, m_rel=text + solver, members_csv=table)


def test_each_case_is_the_solve_of_its_row_and_the_whole_is_the_worst(tmp_path):
    result = reldsl.compile(members(tmp_path, solver="")).solve(seed=4, target_cov=0.05)
    assert [(own.label, own.rank, own.carried) for own in result.cases] == [
        ("A", 2, {"grade": "x"}),
        ("B", 1, {"grade": "y"}),
        ("C", 3, {"grade": "z"}),
    ]
    for case, beta in zip(result.cases, (3, 2.5, 4), strict=True):
        assert_hits(case, ndtr(-beta))
    alone = reldsl.compile(REQUIRED.replace('cases from "members.csv"', ""))
    worst = alone.with_values(strength=4.5, load=2).solve(seed=4, target_cov=0.05)
    assert (result.label, result.pf, result.design_point) == ("B", worst.pf, worst.design_point)
    assert result.values == {"strength": 4.5, "load": 2}
    assert result.calls == sum(case.calls for case in result.cases)
    assert result.sample(50, given="failure")["S"].min() >= 4.5
    assert result.cases[2].sample(50, given="failure")["S"].min() >= 6


def test_the_worst_is_furthest_below_its_own_target_and_one_failure_fails_all(tmp_path):
    model = members(tmp_path, "name;strength;target\nweak;4,5;2\nprized;5,5;3,8\n")
    done = cli("solve", model, "--json")
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["label"], fields["beta"]) == (4, "prized", pytest.approx(3.5))
    verdicts = [own["requirements"][0]["verdict"] for own in (fields, *fields["cases"])]
    assert verdicts == ["not_met", "met", "not_met"]
    assert "NOT MET: beta >= target in 1 of 2 cases" in cli("solve", model).stdout
    assert (
        reldsl.compile(members(tmp_path, "n,strength,target\na,4.5,2\nb,5.5,4\n", MEMBER))
        .solve()
        .label
        == "a"
    )


def test_statements_combine_and_lists_take_units(tmp_path):
    model = members(tmp_path, text=f"{MEMBER}cases spread in [500, 2000] [N]\n")
    result = reldsl.compile(model).solve()
    assert [own.label for own in result.cases][:3] == [
        "A, spread = 0.5 kN",
        "A, spread = 2 kN",
        "B, spread = 0.5 kN",
    ]
    assert [own.beta for own in result.cases] == pytest.approx([6, 1.5, 5, 1.25, 8, 2])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("B,abc,1", "line 3: in column 'strength', 'abc' is not a number"),
        ("B,,1", "line 3: in column 'strength', it has no value"),
        ("B,,", "line 3: in column 'strength', it has no value"),
        ("B,>4,1", "'>4' is not a number"),
        ("B,4,1,7", "line 3: it has more cells than the header"),
        ("B,4,-1", "std"),
    ],
)
def test_a_bad_row_is_named_and_keeps_the_others(tmp_path, row, cause):
    model = members(tmp_path, f"member,strength,spread\nA,5,1\n{row}\nC,6,1\n")
    done = cli("solve", model, "--json")
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["converged"], fields["stop_reason"]) == (2, False, "bad_case")
    assert [own["beta"] for own in fields["cases"]] == pytest.approx([3, None, 4])
    assert fields["requirements"][0]["verdict"] == "undecided"
    assert fields["warnings"][0].startswith("Case 'B': No result for members.csv, line 3")
    assert cause in fields["warnings"][0]


def test_a_bad_first_row_is_no_heading(tmp_path):
    result = reldsl.compile(members(tmp_path, "member,strength\nA,tbd\nB,5\n")).solve()
    assert [own.stop_reason for own in result.cases] == ["bad_case", "design_point"]
    assert "bad_case" in str(result)


def test_a_case_that_cannot_be_evaluated_keeps_the_others_unless_all_are_so():
    text = f"const a = 0\n{X}limit g fails when sqrt(X + a) >= 3.5\n"
    result = reldsl.compile(f"{text}cases a in [9, 0]").solve(target_cov=0.1)
    assert [own.stop_reason for own in result.cases] == ["target_cov", "failed_case"]
    with pytest.raises(reldsl.SimulatorError, match="undefined"):
        reldsl.compile(f"{text}cases a in [1, 0]").solve()


def test_the_table_can_be_replaced_but_not_overridden_or_overwritten(tmp_path):
    model, other = members(tmp_path), write(tmp_path, other_csv="load\n1\n")
    (tmp_path / "members.csv").rename(tmp_path / "kept.csv")
    fields = strict_json(cli("solve", model, "--json", "--cases", other).stdout)
    assert [(own["label"], own["beta"]) for own in fields["cases"]] == [
        ("load = 1 kN", pytest.approx(4))
    ]
    for words, cause in (
        (["solve", "--set", "load=3"], "'load' is set by the cases"),
        (["sweep", "load=1,2"], "'load' is set by the cases"),
        (["solve", "--csv", other], "holds the cases"),
    ):
        done = cli(words[0], model, *words[1:], "--cases", other)
        assert done.exit_code == 2 and cause in done.stderr
    swept = reldsl.compile(model, cases=tmp_path / "kept.csv").sweep("spread", [1, 2])
    assert [own.beta for own in swept] == pytest.approx([2.5, 1.25])
    assert cli("run", model, "load=3").exit_code == 0


def test_too_many_cases_are_refused_before_any_is_compiled(tmp_path):
    assert MAX_CASES > 10_000
    with pytest.raises(reldsl.ModelError, match=f"more than the limit of {MAX_CASES:,} cases"):
        reldsl.compile(members(tmp_path, "load\n" + "1\n" * 50 * MAX_CASES))
    with pytest.raises(reldsl.ModelError, match=f"more than the limit of {MAX_CASES:,} cases"):
        reldsl.compile(members(tmp_path, text=f"{REQUIRED}cases target in range(1, 7000)\n"))


def test_ctrl_c_keeps_what_is_done_and_says_met_of_nothing_else(tmp_path, monkeypatch):
    def solve(study, compiled, *rest, whole=Study.solve):
        result = whole(study, compiled, *rest)
        if result.values["strength"] == 4.5:
            signal.raise_signal(signal.SIGINT)
        return result

    monkeypatch.setattr(Study, "solve", solve)
    done = cli("solve", members(tmp_path), "--json", "--csv", tmp_path / "out.csv")
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["requirements"][0]["verdict"]) == (130, "undecided")
    assert [own["beta"] for own in fields["cases"]] == pytest.approx([3, 2.5, None])
    assert len((tmp_path / "out.csv").read_text().splitlines()) == 4


def test_many_cases_without_a_result_do_not_hide_the_others(tmp_path):
    rows = [f"bad{place},none" for place in range(40)]
    done = cli("solve", members(tmp_path, "\n".join(["id,strength", *rows, "sound,5"])))
    assert re.search(r"bad28 .*\n1 +sound .*\n +11 more", done.stdout)


def test_the_progress_bar_counts_the_rows(tmp_path, monkeypatch):
    seen = []

    @contextmanager
    def recording(is_shown, title, total):
        yield lambda count, text: seen.append((is_shown, total, count, text))

    monkeypatch.setattr(case_studies, "bar_of", recording)
    reldsl.compile(members(tmp_path)).solve(progress=True)
    assert seen == [(True, 3, count, f"{count} of 3") for count in (1, 2, 3)]


@pytest.mark.slow
def test_labels_stay_text_in_the_summary_the_csv_and_the_report(tmp_path):
    labels = ["007", "=1+1", "<b>$x^$</b>", "1e3", "a\x1b[2Jb"]
    rows = [f'"{label}",{6 - place / 2},@note' for place, label in enumerate(labels)]
    model = members(tmp_path, "\n".join(["id,strength,pf", *rows]))
    page, fields = report_of(model, "--csv", tmp_path / "out.csv")
    assert [own["label"] for own in fields["cases"]] == labels
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        written = [*csv.DictReader(file)]
    assert [row["label"] for row in written] == ["a\\x1b[2Jb", "1e3", "<b>$x^$</b>", "'=1+1", "007"]
    assert [(row["rank"], row["pf carried"]) for row in written[:1]] == [("1", "'@note")]
    assert float(written[-1]["pf"]) == pytest.approx(ndtr(-4))
    assert [row["case"] for row in page.table("rank", "case")][1:] == labels[-2::-1]
    summary = cli("solve", model).stdout
    assert "b" not in page.tags and "\x1b" not in summary
    for text in (summary, page.text, written[0]["note"]):
        assert "not the total" in " ".join(text.split())


@pytest.mark.slow
def test_processes_give_the_results_of_one_even_if_a_file_is_edited_meanwhile(
    tmp_path, monkeypatch
):
    text = MEMBER.replace("S >= strength", 'S >= strength * mean(column("factor.csv", "k"))')
    factor = write(tmp_path, factor_csv="k\n1\n1\n")
    model = reldsl.compile(members(tmp_path, f"{TABLE}D,5500,x,\nE,7000,2,\nF,4000,2,\n", text, ""))
    here, solved_here = model.solve(workers=1, target_cov=0.05), []

    def solve(study, *rest, whole=Study.solve):
        solved_here.append(os.getpid())
        factor.write_text("k\n2\n2\n")
        return whole(study, *rest)

    monkeypatch.setattr(Study, "solve", solve)
    monkeypatch.setattr(case_studies, "_WORTH_PROCESSES", 0.0)
    spread = model.solve(workers=2, target_cov=0.05)
    assert len(solved_here) == 1
    assert all(map(same_fields, here.cases, spread.cases))
    assert spread.cases[5].sample(20, given="failure")["S"].min() >= 4


def test_a_simulators_cases_share_their_runs_and_pay_once():
    runs = []

    def response(X):
        runs.append(X)
        return X[0] + 0.5 * X[1] + 0.3 * X[2]

    variables = "X[3] ~ Normal(mean = 0, std = 1)\nthreshold top = 3\ncases top in [3.2, 3, 3.6]\n"
    model = bound(response, variables, limit="y >= top")
    result = model.solve(target_cov=0.05)
    for case, top in zip(result.cases, (3.2, 3, 3.6), strict=True):
        assert_hits(case, ndtr(-top / np.sqrt(1.34)))
    assert result.calls == result.new_calls == len(runs) == sum(result.runs_by.values())
    assert result.cases[0].new_calls < result.cases[1].new_calls / 2
    again = model.solve(target_cov=0.05)
    assert (again.new_calls, again.calls, again.pf) == (0, len(runs), result.pf)


@pytest.mark.slow
def test_a_mode_that_governs_in_one_case_alone_is_found():
    def response(X, w):
        return max(X[0] - 1, 4 * w * (1 - w) * 2.2 * (X[1] - 1))

    variables = (
        "X[2] ~ Normal(mean = 0, std = 1)\nconst w = 0\ncases w in [0, 0.5, 1]\nrequire beta >= 3\n"
    )
    result = bound(response, variables, "X, w", "y >= 3").solve()
    assert [own.requirements[0]["verdict"] for own in result.cases] == ["met", "not_met", "met"]


def test_a_simulator_that_never_works_is_not_tried_for_every_case():
    runs = []

    def broken(X, w):
        runs.append(w)
        raise OSError("no licence")

    with pytest.raises(reldsl.SimulatorError, match="no licence"):
        bound(broken, f"{X}const w = 0\ncases w in range(1, 30)\n", "X, w").solve()
    assert len({*runs}) == 3
