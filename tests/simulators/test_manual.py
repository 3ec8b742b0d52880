"""Simulators that a person runs through a CSV file."""

import csv
import io
import math

import pytest
from helpers import ROOT, RS, assert_hits, cli, same_fields, solve, stored, strict_json, write

import reldsl

LAB = "simulator lab {{ manual = true, inputs = [R, S], outputs = [y], {} }}\nlimit g fails when y <= 0\n"
PF = 1.3499e-3


@pytest.fixture
def model(tmp_path):
    return write(tmp_path, m_rel=RS + LAB.format(""))


def sheet_of(model):
    return model.with_name("lab_runs.csv")


def rows_of(model, separator=",", encoding="utf-8-sig"):
    text = sheet_of(model).read_text(encoding)
    return list(csv.reader(io.StringIO(text), delimiter=separator))


def save(model, rows, separator=",", encoding="utf-8", line_end="\n"):
    text = "".join(separator.join(row) + line_end for row in rows)
    sheet_of(model).write_bytes(text.encode(encoding))


def filled(row):
    return [*row[:3], row[3] or f"{float(row[1]) - float(row[2]):.6g}"]


def fill(model):
    header, *rows = rows_of(model)
    save(model, [header, *map(filled, rows)])


def finish(model, person=fill, **keys):
    for rounds in range(40):
        before = sheet_of(model).read_bytes() if sheet_of(model).exists() else b""
        result = solve(model, **keys)
        assert sheet_of(model).read_bytes().startswith(before)
        if result.stop_reason != "waiting":
            return result, rounds
        person(model)
    pytest.fail("it never ends")


def test_a_first_solve_writes_the_points_and_waits(model):
    done = cli("solve", model, "--json")
    fields = strict_json(done.stdout)
    assert (done.exit_code, fields["stop_reason"], fields["converged"]) == (3, "waiting", False)
    assert "waits for 7 runs (1 to 7)" in fields["warnings"][0]
    header, *rows = rows_of(model)
    assert header == ["run", "R", "S", "y"]
    assert [(row[0], row[3]) for row in rows] == [(str(n), "") for n in range(1, 8)]
    assert cli("solve", model).exit_code == 3 and len(rows_of(model)) == 8
    assert "run by hand, through lab_runs.csv" in cli("check", model).stdout


@pytest.mark.same_everywhere
@pytest.mark.slow
def test_the_truss_in_ten_rounds_through_a_german_spreadsheet(tmp_path):
    def sag(E1, E2, A1, A2, *P):
        chords = sum(a * p for a, p in zip([36, 100, 140, 140, 100, 36], P, strict=True))
        diagonals = math.sqrt(2) * sum(a * p for a, p in zip([2, 6, 10, 10, 6, 2], P, strict=True))
        return chords / (E1 * A1) + diagonals / (E2 * A2)

    def person(model):
        separator = ";" if ";" in sheet_of(model).read_text("utf-8-sig") else ","
        header, *rows = ([c.replace(",", ".") for c in row] for row in rows_of(model, separator))
        sizes.append(sum(not row[-1] for row in rows))
        for row in rows:
            row[-1] = row[-1] or f"{sag(*map(float, row[1:-1])):.5g}"
            row[1:-1] = [f"{float(cell):.3E}" for cell in row[1:-1]]
        rows = [[c.replace(".", ",") for c in row] for row in sorted(rows, key=lambda row: row[-1])]
        save(model, [header, *rows], ";", "utf-8-sig", "\r\n")

    lines = [
        line for line in (ROOT / "models" / "truss.rel").read_text().splitlines() if "~" in line
    ]
    block = "simulator lab { manual = true, inputs = [E, A1, A2, P], outputs = [sag] }"
    model, sizes = (
        write(tmp_path, m_rel="\n".join([*lines, block, "limit g fails when sag >= 0.12"])),
        [],
    )
    result, rounds = finish(model, person)
    assert_hits(result, 1.52e-3)
    assert rounds <= 10 and result.calls == sum(sizes) >= 8 * rounds and not result.warnings


@pytest.mark.slow
def test_half_of_the_rows_at_a_time_end_in_the_same_result(model, tmp_path_factory):
    def half(model):
        header, *rows = rows_of(model)
        chosen = [row for row in rows if not row[3]][::2]
        save(model, [header, *(filled(row) if row in chosen else row for row in rows)])

    solve(model), half(model)
    assert "waits for 3 runs (2, 4 and 6)" in solve(model).warnings[0]
    assert stored(model)["runs"] == 4
    other = write(tmp_path_factory.mktemp("other"), m_rel=model.read_text())
    assert same_fields(finish(model, half)[0], finish(other)[0])


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "keys", [{"method": "form"}, {"cache": False}, {"method": "agpc_is", "max_calls": 20}]
)
def test_other_methods_and_no_cache(model, keys):
    result = finish(model, **keys)[0]
    assert result.calls == len(rows_of(model)) - 1
    assert result.beta == pytest.approx(3, abs=0.02) or result.stop_reason == "max_calls"


@pytest.mark.parametrize(("encoding", "separator"), [("utf-16", "\t"), ("cp1252", ";")])
def test_rows_are_added_in_the_style_of_the_file(model, encoding, separator):
    solve(model)
    rows = [["note", "S (kN)", "Run", "R", "Y"]]
    rows += [
        ["Prüfung", s, n, r, y.replace(".", ",")] for n, r, s, y in map(filled, rows_of(model)[1:])
    ]
    sheet_of(model).write_bytes("\r\n".join(map(separator.join, rows)).encode(encoding))
    assert solve(model).calls == 7
    now = rows_of(model, separator, encoding)
    assert now[:8] == rows and [now[8][i] for i in (0, 2, 4)] == ["", "8", ""]


def test_a_corrected_value_counts_and_wastes_no_run(model):
    solve(model), fill(model)
    right = rows_of(model)
    save(model, [*right[:-1], [*right[-1][:3], "25"]])
    solve(model), fill(model)
    save(model, [*right, *rows_of(model)[len(right) :]])
    result = finish(model)[0]
    assert_hits(result, PF)
    assert result.calls == len(rows_of(model)) - 1 == stored(model)["runs"]


def test_runs_made_with_other_inputs_count_as_typed(model):
    def person(model):
        header, *rows = rows_of(model)
        for row in rows:
            row[1] = row[1] if row[3] else f"{float(row[1]) + 0.03:.6g}"
        save(model, [header, *map(filled, rows)])

    solve(model)
    save(model, [*rows_of(model), ["", "4", "3.5", "0.5"]])
    result = finish(model, person)[0]
    assert_hits(result, PF)
    assert "taken as they are typed" in result.warnings[0]
    assert "4.0,3.5,0.5" in cli("cache", "export", model).stdout


def test_a_column_that_its_format_has_ruined(model):
    solve(model), fill(model)
    exact = rows_of(model)
    save(model, [exact[0], *([n, f"{float(r):.0f}", s, y] for n, r, s, y in exact[1:])])
    assert "values of R are coarsely rounded" in solve(model).warnings[-1]
    assert exact[1][1] in cli("cache", "export", model).stdout


@pytest.mark.slow
def test_neither_the_file_nor_the_store_alone_loses_a_run(model):
    result = finish(model)[0]
    kept = sheet_of(model).read_bytes()
    sheet_of(model).unlink()
    again = solve(model)
    assert same_fields(again, result) and "no longer in it" in again.warnings[0]
    sheet_of(model).write_bytes(kept)
    model.with_name(".reldsl").rename(model.with_name("gone"))
    assert finish(model)[1] <= 1


def test_a_cleared_value_is_asked_for_again_and_kept_aside(model):
    solve(model), fill(model), solve(model)
    *rows, last = rows_of(model)[:8]
    save(model, [*rows, [*last[:3], ""]])
    assert "waits for 1 run (7)" in solve(model).warnings[0]
    assert last[3] in (model.parent / ".reldsl" / "lab_cleared.csv").read_text()


def test_rows_that_a_spreadsheet_saved_over_come_back(model):
    solve(model), fill(model)
    open_in_spreadsheet = sheet_of(model).read_bytes()
    solve(model)
    asked = rows_of(model)
    sheet_of(model).write_bytes(open_in_spreadsheet)
    solve(model)
    assert rows_of(model) == asked


def test_a_new_version_gets_none_of_the_old_rows(model):
    solve(model), fill(model), solve(model)
    model.write_text(RS + LAB.format("version = 2"))
    result = solve(model)
    assert result.calls == 0 and "for another version" in " ".join(result.warnings)
    assert len({row[0] for row in rows_of(model)}) == len(rows_of(model))


def test_a_run_without_a_result(model):
    solve(model), fill(model)
    rows = rows_of(model)
    save(model, [*rows[:-1], [*rows[-1][:3], "Error"]])
    with pytest.raises(reldsl.SimulatorError, match=r"line 8 of lab_runs\.csv"):
        solve(model)
    model.write_text(RS + LAB.format("on_error = safe"))
    assert solve(model).failed_runs == 1


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("9,5,2,failed", "line 9, column 'y': 'failed' is not a number"),
        ("9,5,2,>3", "is a bound"),
        ("9,5,,3", "line 9, column 'S': the cell is empty"),
        ("9,5,2,3,5", "more cells than the header"),
        ("x9,5,2,3", "not a run's number"),
        (",6,2,3\n,6,2,4", "lines 9 and 10 have the same inputs"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_touched(model, row, message):
    solve(model), fill(model)
    sheet_of(model).write_text(text := f"{sheet_of(model).read_text()}{row}\n")
    done = cli("solve", model)
    assert done.exit_code == 2 and message in done.stderr
    assert sheet_of(model).read_text() == text


def test_two_manual_simulators_are_asked_in_one_round_with_enough_digits(tmp_path):
    text = f"""{RS}L ~ Normal(mean = 1000, std = 0.001)
        simulator lab {{ manual = true, inputs = [L], outputs = [a] }}
        simulator rig {{ manual = true, inputs = [R, S], outputs = [b] }}
        limit g fails when a + b <= 0"""
    model = write(tmp_path, m_rel=text)
    assert len(solve(model).warnings) == 2
    assert len({row[1] for row in rows_of(model)[1:]}) == 7 and (tmp_path / "rig_runs.csv").exists()


@pytest.mark.slow
def test_shown_values_wait_for_their_runs_too(tmp_path):
    model = write(tmp_path, m_rel=RS + LAB.format("").split("limit")[0] + "show s = std(y)")
    result, rounds = finish(model)
    assert result.converged and rounds < 12 and len(rows_of(model)) == result.calls + 1
    assert result.shown["s"]["value"] == pytest.approx(1, abs=0.02)
