"""Evidence and an axis on simulators."""

import numpy as np
import pytest
from helpers import X12, assert_hits, bound, cli, write
from scipy.special import ndtr
from scipy.stats import norm

import reldsl
from benchmarks import conjugate
from reldsl.learning.checks.guard import Guard

READING = "observe 1 ~ Normal(mean = X1, std = 1)"
ROUGHLY = {"target_cov": 0.05}


def after_reading(limit):
    return ndtr((0.5 - limit) / np.sqrt(1.5))


def model_of(function, limit="y >= 4", evidence=READING, options=""):
    return bound(function, X12, "X1, X2", f"{limit}\n{evidence}", options)


def total(X1, X2):
    return X1 + X2


def history(shape=lambda y: y, limit=7, more=""):
    text = (
        f"{X12}const t = range(1, 30)\nsimulator sim {{ inputs = [X1, X2], outputs = [y[30]] }}\n"
    )
    return reldsl.compile(
        f"{text}limit g fails when y >= {limit} over t{more}",
        simulators={"sim": lambda X1, X2: shape(X1 * np.arange(1, 31) / 15 + X2)},
    )


HISTORY = ndtr(-7 / np.hypot(np.arange(1, 31) / 15, 1))


@pytest.mark.slow
def test_measurements_of_outputs():
    made = conjugate.simulated(np.random.default_rng(6))
    result = reldsl.compile(made.text, simulators=made.simulators).solve(**ROUGHLY)
    assert "~" in made.text.split("simulator")[1]
    assert_hits(result, made.pf)
    assert result.method == "active" and result.calls < 60


@pytest.mark.slow
def test_an_unlikely_condition_on_an_output():
    result = model_of(total, "y >= 7.5", "observe y >= 6.7").solve(**ROUGHLY)
    assert_hits(result, ndtr(-7.5 / 2**0.5) / ndtr(-6.7 / 2**0.5))
    assert result.prior["pf"] == pytest.approx(ndtr(-7.5 / 2**0.5), rel=0.2)


@pytest.mark.slow
def test_a_new_inspection_costs_few_runs(tmp_path):
    """The input is a formula of the variables, so a stored run does not tell its point."""
    model = """load ~ Gumbel(mean = 5, cov = 0.15)
        first ~ Normal(mean = 10, std = 0.4)
        loss ~ LogNormal(mean = 1, cov = 0.4)
        fy ~ LogNormal(mean = 1.2, cov = 0.06)
        let wall = first - loss
        simulator sim { python = "sim.py:f", inputs = [wall, fy], outputs = [y] }
        limit g fails when y <= load
        observe 8.9 ~ Normal(mean = wall, std = 0.3)"""
    code = "def f(wall, fy):\n    return fy * wall**2 / (wall + fy)"
    path = write(tmp_path, m_rel=model, sim_py=code, more_rel='import "m.rel"\nobserve y >= 8.6')
    first = reldsl.compile(path).solve(**ROUGHLY)
    second = reldsl.compile(tmp_path / "more.rel").solve(**ROUGHLY)
    block = model[model.index("simulator") : model.index("limit")]
    twin = model.replace(block, "let y = fy * wall^2 / (wall + fy)\n") + "\nobserve y >= 8.6"
    assert_hits(second, reldsl.compile(twin).solve().pf, errors=5)
    assert second.pf < first.pf and second.new_calls < first.calls / 2
    assert reldsl.compile(path).solve(**ROUGHLY).new_calls == 0


@pytest.mark.slow
def test_the_guard_finds_a_branch_that_only_the_posterior_cares_about():
    hidden = model_of(lambda X1, X2: max(X1 + X2, 4.5 - 15 * (X2 + 3.3)), "y >= 4.5")
    assert_hits(hidden.solve(**ROUGHLY), after_reading(4.5) + ndtr(-3.3))


@pytest.mark.slow
def test_a_plateau_is_audited():
    result = model_of(lambda X1, X2: min(max(X1 + X2, 1), 4.5)).solve(**ROUGHLY, batch=5)
    assert_hits(result, after_reading(4))
    assert result.runs_by["audit"] >= 40


@pytest.mark.slow
def test_noise_is_not_taken_for_waves():
    """If the first boundary runs all happen to lie high, pf looks up to a third too low."""
    noisy = model_of(lambda X1, X2: X1 + X2 + 0.15 * np.sin(1e4 * X1 + 3e4 * X2))
    result = noisy.solve(**ROUGHLY, seed=7, max_calls=130)
    assert result.interval[0] < ndtr(-3.5 / np.sqrt(1.51125)) < result.interval[1]
    assert "audit" in result.runs_by


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "verdict"), [(6.5, "met"), (30, "met"), (3, "not_met")])
def test_verdicts(limit, verdict):
    result = model_of(total, f"y >= {limit}\nrequire beta >= 3.8").solve()
    assert result.converged and result.requirements[0]["verdict"] == verdict
    assert result.interval[0] <= after_reading(limit) <= result.interval[1]


@pytest.mark.slow
def test_impossible_evidence():
    result = model_of(lambda X1, X2: np.tanh(X1 + X2), "y >= 0.5", "observe y >= 2").solve()
    assert (result.pf, result.stop_reason) == (None, "impossible_evidence")


@pytest.mark.slow
def test_a_formula_that_the_outputs_leave_undefined():
    result = model_of(total, "sqrt(y + 2) >= 2.5").solve(**ROUGHLY)
    assert result.stop_reason == "undefined" and result.interval[1] > 1 - after_reading(-2.1)


def crashing(X1, X2):
    if X2 > 2.5:
        raise RuntimeError("collapsed")
    return X1 + X2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["active", "importance"])
def test_a_run_that_counts_as_failure_leaves_the_evidence_open(method):
    model = model_of(crashing, evidence="observe y >= 0", options="on_error = failure")
    result = model.solve(method=method, target_cov=0.1)
    assert not result.converged and result.interval[1] > ndtr(-2.5)


@pytest.mark.slow
def test_sampling_the_simulator_itself():
    result = model_of(total, "y >= 3").solve(method="importance", target_cov=0.1)
    assert_hits(result, after_reading(3))
    assert result.importance["X1"] == pytest.approx(1 / 3, abs=0.03)
    assert result.prior["pf"] == pytest.approx(ndtr(-3 / 2**0.5), rel=0.35)


@pytest.mark.slow
def test_a_design_shares_its_runs():
    text = f"{X12}threshold c = 4\n"
    limit = f"y >= c\n{READING}\nrequire beta >= 3.8\ndesign c between 2 and 9"
    result = bound(total, text, "X1, X2", limit).design()
    # It aims a little above its target, so that the whole interval of β meets it.
    assert 0 < result.values["c"] - (0.5 + 3.8 * np.sqrt(1.5)) < 0.06
    assert result.calls < 30


@pytest.mark.slow
def test_a_history_from_one_surrogate():
    result = history().solve(**ROUGHLY)
    assert_hits(result, HISTORY[-1])
    is_promised = HISTORY[-1] / 1000 < HISTORY
    ratios = np.array(result.over["instantaneous"]) / HISTORY
    assert is_promised.sum() > 10 and np.abs(np.log(ratios[is_promised])).max() < 0.3
    assert result.calls < 30


@pytest.mark.slow
def test_the_curves_beside_a_verdict_rest_on_runs_among_the_failures(monkeypatch):
    confirmed, confirm = [], Guard.confirm
    monkeypatch.setattr(Guard, "confirm", lambda *own: confirmed.append(1) or confirm(*own))
    result = history(lambda y: y + 0.3 * np.sin(y - 7), more="\nrequire beta >= 4.5").solve()
    lows, highs = np.transpose(result.over_intervals["cumulative"])
    assert result.stop_reason == "decided" and confirmed
    # Of thirty 95 % intervals, one may just miss.
    assert (lows <= np.minimum(1.05 * HISTORY, result.interval[0])).all()
    # No run is aimed at the first places, where the fit puts pf up to 15 times too low.
    assert (highs >= HISTORY).all()


@pytest.mark.slow
def test_another_method_gives_the_history_with_wide_intervals():
    result = history().solve(method="subset")
    low, high = np.transpose(result.over_intervals["instantaneous"])
    assert ((low <= HISTORY) & (high >= HISTORY)).mean() > 0.85
    assert result.over["cumulative"][-1] == result.pf
    assert any("go by its intervals" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("counts_as", ["failure", "safe"])
def test_crashes_count_as_they_do_without_evidence(counts_as):
    def solver(X1, X2):
        return np.where(X2 > 2.5, np.nan, X1)

    options = f"vectorized = true, on_error = {counts_as}"
    result = model_of(solver, "y >= 2.2 - 0.2 * X2", options=options).solve(
        target_cov=0.08, batch=5
    )
    x2 = np.linspace(-6, 2.5, 2000)
    valued = np.trapezoid(norm.pdf(x2) * ndtr((0.5 - 2.2 + 0.2 * x2) / 0.5**0.5), x2)
    assert_hits(result, valued + (counts_as == "failure") * ndtr(-2.5))


@pytest.mark.slow
@pytest.mark.parametrize("options", ["", "discontinuous = true"])
def test_pass_or_fail_is_learnt_by_a_classifier(options):
    model = model_of(lambda X1, X2: float(X1 + X2 > 4), "y >= 0.5", options=options)
    result = model.solve(target_cov=0.1, batch=5)
    assert_hits(result, after_reading(4))
    assert result.method == "agpc_is" and result.calls < 200
    assert result.posterior["X1"]["mean"] == pytest.approx(0.5, abs=0.03)
    assert result.prior["interval"][0] < ndtr(-4 / 2**0.5) < result.prior["interval"][1]


@pytest.mark.slow
def test_a_history_of_passes_and_failures_has_curves():
    result = history(lambda y: 9.0 * (y >= 7)).solve(target_cov=0.1, batch=5)
    assert_hits(result, HISTORY[-1])
    low, high = np.transpose(result.over_intervals["cumulative"])
    assert result.method == "agpc_is" and ((low <= HISTORY) & (high >= HISTORY)).mean() > 0.9
    assert high[10] < result.pf / 5 < low[-2]


@pytest.mark.slow
@pytest.mark.parametrize("over", ["", " over t"])
def test_one_learner_serves_the_requirements_of_several_limit_states(over):
    block = "simulator sim { inputs = [X1, X2], outputs = [y, z] }"
    limits = f"limit a fails when y + t{'[3]' * (not over)} >= 8{over}\nlimit b fails when z >= 3"
    text = f"{X12}const t = [1, 2, 3]\n{block}\n{limits}\n{READING}\n"
    text += "require beta(a) >= 3.2\nrequire beta(b) >= 3.2"
    model = reldsl.compile(text, simulators={"sim": lambda X1, X2: {"y": X1 + X2, "z": X1 - X2}})
    result = model.solve(cache=False)
    assert [own["verdict"] for own in result.requirements] == ["met", "not_met"]
    assert result.converged and result.calls < 45 and result.runs_by["first_design"] == 7
    for name, limit in (("a", 5), ("b", 3)):
        low, high = result.limits[name]["interval"]
        assert low <= after_reading(limit) <= high


@pytest.mark.slow
def test_a_limit_state_of_formulas_is_updated_by_evidence_on_the_outputs():
    limits = "y >= 6\nlimit f fails when X1 + Z >= 4\nrequire beta(f) >= 2.9"
    variables = f"{X12}Z ~ Normal(mean = 0, std = 1)\n"
    model = bound(
        total,
        variables,
        "X1, X2",
        f"{limits}\nobserve -3 ~ Normal(mean = y, std = 1)\nsystem fails when g",
    )
    result = model.solve(**ROUGHLY)
    low, high = result.limits["f"]["interval"]
    assert result.requirements[0]["verdict"] == "met" and low < ndtr(-5 / (5 / 3) ** 0.5) < high


@pytest.mark.slow
def test_a_rolling_batch_with_evidence_on_the_outputs():
    result = model_of(total, evidence="observe y >= 0").solve(**ROUGHLY, batch="rolling", workers=2)
    assert_hits(result, 2 * ndtr(-4 / 2**0.5))
    assert result.calls < 40


@pytest.mark.slow
def test_runs_by_hand_serve_evidence_and_an_axis(tmp_path):
    block = "const t = [0, 1, 2]\nsimulator rig { manual = true, inputs = [X1, X2], outputs = [y] }"
    text = f"{X12}{block}\nobserve y >= 0\nlimit g fails when y + t >= 6 over t"
    path, sheet = write(tmp_path, m_rel=text), tmp_path / "rig_runs.csv"
    assert cli("solve", path).exit_code == 3
    for _ in range(8):
        header, *rows = (line.split(",") for line in sheet.read_text("utf-8-sig").splitlines())
        rows = [[*row[:3], row[3] or f"{float(row[1]) + float(row[2]):.6g}"] for row in rows]
        sheet.write_text("".join(",".join(row) + "\n" for row in [header, *rows]), "utf-8")
        if (result := reldsl.compile(path).solve(**ROUGHLY)).stop_reason != "waiting":
            break
    assert_hits(result, 2 * ndtr(-4 / 2**0.5))
    assert result.over["cumulative"][0] == pytest.approx(2 * ndtr(-6 / 2**0.5), rel=0.3)
