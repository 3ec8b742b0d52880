import numpy as np
import pytest
from helpers import X, assert_hits, cli, strict_json, write
from scipy.special import ndtr, ndtri

import reldsl

# The worst of eight members, which no fit of a few dozen runs follows.
MEMBERS = "x[8] ~ Normal(mean = 0, std = 1)\n"
FINE = "simulator fine { inputs = [x], outputs = [y], vectorized = true }\n"
COARSE = "simulator coarse { inputs = [x], outputs = [rough], vectorized = true }\n"
LIMIT = "limit g fails when y >= 3.5\n"
WEIGHTS = np.linspace(0.93, 1.07, 8)
HAND = f"approximation(y) = 2 + 0.7 * max(x * {WEIGHTS.round(4).tolist()})\n"
TWINNED = f"{MEMBERS}{FINE}{COARSE}approximation(y) = rough\n{LIMIT}"


def worst(x):
    return (x * WEIGHTS).max(axis=1)


def rough(x):
    return 0.8 * (x * WEIGHTS**1.2).max(axis=1) + 0.02 * x[:, 0]


def pf_of(level=3.5):
    return 1 - ndtr(level / WEIGHTS).prod()


def counted(function):
    def run(**inputs):
        run.rows += [row.tobytes() for row in np.column_stack([*inputs.values()])]
        return function(**inputs)

    run.rows = []
    return run


def holds(result, pf):
    return result.interval[0] <= pf <= result.interval[1]


def is_guided(result):
    return all("guided by its approximation" in words for words in result.surrogate.values())


@pytest.mark.slow
def test_a_hand_formula_gives_in_thirty_runs_what_the_runs_alone_cannot():
    alone, guided = (
        reldsl.compile(MEMBERS + FINE + aid + LIMIT, simulators={"fine": worst}).solve(
            max_calls=30, cache=False
        )
        for aid in ("", HAND)
    )
    assert alone.interval[1] > 5 * alone.interval[0]
    assert is_guided(guided) and guided.calls_by == {"fine": guided.calls}
    assert holds(guided, pf_of()) and guided.interval[1] < 1.3 * guided.interval[0]
    assert guided.runs_by["first_design"] <= 7


def test_an_approximation_that_lacks_the_mode_does_not_hide_it():
    text = f"{X}simulator s {{ inputs = [X], outputs = [y] }}\napproximation(y) = X\n"
    model = reldsl.compile(
        f"{text}limit g fails when y >= 4.4", simulators={"s": lambda X: X + 3 * max(X - 2, 0)}
    )
    assert_hits(model.solve(cache=False), 4.661e-3)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [60, 200])
def test_an_exact_approximation_of_one_mode_does_not_vouch_for_the_rest(budget):
    def two_modes(x):
        return np.maximum(x[:, :7].sum(axis=1) / 7**0.5, 3.5 + 4 * (-x[:, 7] - 3.2))

    text = f"{MEMBERS}{FINE}approximation(y) = sum(x[1:7])\n{LIMIT}"
    result = reldsl.compile(text, simulators={"fine": two_modes}).solve(
        max_calls=budget, cache=False
    )
    assert holds(result, ndtr(-3.5) + ndtr(-3.2))


def test_an_unrelated_approximation_is_noticed_and_costs_little():
    def plane(x):
        return x @ WEIGHTS / np.linalg.norm(WEIGHTS) + 0.03 * x[:, 0] ** 2

    other = "Z ~ Normal(mean = 0, std = 1)\napproximation(y) = sin(3 * x[1] - 2 * x[5]) + Z\n"
    alone, misled = (
        reldsl.compile(MEMBERS + FINE + aid + LIMIT, simulators={"fine": plane}).solve(cache=False)
        for aid in ("", other)
    )
    assert_hits(misled, alone.pf)
    assert misled.calls <= 1.25 * alone.calls
    assert misled.runs_by["first_design"] == alone.runs_by["first_design"]


@pytest.mark.parametrize(
    ("formula", "words"), [("0 * x[1]", "was not used"), ("sin(50 * x[1])", "did not help")]
)
def test_the_result_says_when_an_approximation_was_of_no_use(formula, words):
    text = f"{MEMBERS}{FINE}approximation(y) = {formula}\n{LIMIT}"
    result = reldsl.compile(text, simulators={"fine": worst}).solve(max_calls=14, cache=False)
    assert not is_guided(result) and any(words in warning for warning in result.warnings)


def test_it_may_be_in_other_units_and_of_the_variables_behind_an_input():
    text = """
    b ~ LogNormal(median = 50, cov = 0.1) [mm]
    h ~ LogNormal(median = 100, cov = 0.05) [mm]
    P[5] ~ LogNormal(median = 1, cov = 0.3) [kN]
    let W = b * h^2 / 6
    simulator s { inputs = [W [m^3], P [N]], outputs = [y [MPa]], vectorized = true }
    approximation(y) = 5 * max(P) * 1 [m] / (b * h^2)
    limit g fails when y >= 36 [MPa]
    """
    model = reldsl.compile(text, simulators={"s": lambda W, P: P.max(axis=1) / W / 1e6})
    result = model.solve(cache=False)
    formula = text[: text.index("simulator")] + "limit g fails when max(P) * 1 [m] / W >= 36 [MPa]"
    assert is_guided(result) and result.calls < 45
    assert_hits(result, reldsl.compile(formula).solve(target_cov=0.004).pf)


@pytest.mark.slow
def test_cheap_runs_are_counted_apart_and_none_is_paid_for_twice(tmp_path):
    def solve(text=TWINNED, **keys):
        model = reldsl.compile(
            text.replace("[rough],", "[rough], relative_cost = 0.05,"), simulators=made
        )
        return model.solve(cache=tmp_path / "runs.db", **keys)

    made = {"fine": counted(worst), "coarse": counted(rough)}
    first = solve(max_calls=20)
    assert first.calls_by == {"fine": 20, "coarse": len(made["coarse"].rows)}
    assert 200 < first.calls_by["coarse"] <= 20 / 0.05 and first.new_calls == 20
    assert is_guided(first) and holds(first, pf_of()) and abs(first.pf / pf_of() - 1) < 0.25
    assert f"{first.calls_by['coarse']} cheap runs of coarse" in str(first)
    paid = [len(function.rows) for function in made.values()]
    assert solve(max_calls=20).pf == first.pf
    assert [len(function.rows) for function in made.values()] == paid
    other = solve(TWINNED.replace("3.5", "3.3"), max_calls=8)
    assert other.runs_by["stored"] == 20 and holds(other, pf_of(3.3))
    assert all(len(f.rows) == len({*f.rows}) for f in made.values())


@pytest.mark.slow
def test_cheap_runs_carry_into_pf_what_no_fit_of_them_can_follow():
    def ripple(x):
        return x.sum(axis=1) / 8**0.5 + 0.6 * np.sin(1e3 * x @ WEIGHTS) ** 3

    phases = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    pf = ndtr(0.6 * np.sin(phases) ** 3 - 3.5).mean()
    twins = {"fine": ripple, "coarse": lambda x: 0.7 * ripple(x) - 1}
    result = reldsl.compile(TWINNED, simulators=twins).solve(max_calls=40, cache=False)
    assert holds(result, pf) and result.interval[1] < 1.5 * result.interval[0]
    assert result.calls_by["coarse"] <= 100 * result.calls


@pytest.mark.slow_after_first
@pytest.mark.parametrize("beyond", [-np.inf, 2.5])
def test_a_cheap_run_that_fails_never_ends_the_solve(beyond):
    def frail(x):
        if x[0] > beyond:
            raise ArithmeticError("diverged")
        return x.sum()

    text = TWINNED.replace("[rough], vectorized = true", "[rough], relative_cost = 0.1")
    twins = {"fine": lambda x: x.sum(axis=1) / 8**0.5, "coarse": frail}
    result = reldsl.compile(text, simulators=twins).solve(cache=False)
    assert_hits(result, ndtr(-3.5))
    assert not result.failed_runs
    assert any("only approximates another" in warning for warning in result.warnings)


def test_other_methods_say_that_they_take_none_and_make_no_cheap_run():
    result = reldsl.compile(TWINNED, simulators={"fine": worst}).solve(
        method="monte_carlo", samples=100, cache=False
    )
    assert result.calls_by == {"fine": 100}
    assert "takes no approximation" in result.warnings[-1]


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("offset", "verdict"), [(0.5, "not_met"), (-0.5, "met")])
def test_it_speeds_a_verdict(offset, verdict):
    text = f"{MEMBERS}{FINE}{HAND}{LIMIT}require beta >= {offset - ndtri(pf_of())}"
    result = reldsl.compile(text, simulators={"fine": worst}).solve(max_calls=60, cache=False)
    assert result.requirements[0]["verdict"] == verdict and result.calls <= 35


SIZED = f"""
const size = 1 [m]
{MEMBERS}
simulator fine {{ inputs = [x, size [mm]], outputs = [y], vectorized = true }}
simulator coarse {{ inputs = [x, size [mm]], outputs = [rough], vectorized = true, relative_cost = 0.15 }}
{LIMIT}
"""
OF_SIZE = {
    "fine": lambda x, size: 1e3 * worst(x) / size,
    "coarse": lambda x, size: 1e3 * rough(x) / size,
}
AIDS = [HAND.replace("\n", " * 1 [m] / size\n"), "approximation(y) = rough\n"]


@pytest.mark.slow
@pytest.mark.parametrize(("aid", "widest"), [(AIDS[0], 1.5), (AIDS[1], 20)], ids=["hand", "coarse"])
def test_one_guided_fit_serves_a_sweep(aid, widest):
    sizes = [0.9, 1.0, 1.1]
    results = reldsl.compile(SIZED + aid, simulators=OF_SIZE).sweep(
        "size", sizes, max_calls=25, seed=1, cache=False
    )
    for size, result in zip(sizes, results, strict=True):
        assert is_guided(result) and holds(result, pf_of(3.5 * size))
        assert result.interval[1] < widest * result.interval[0]


@pytest.mark.slow
def test_it_guides_a_design():
    text = f"{SIZED}{AIDS[0]}require beta >= 3\ndesign size between 0.8 [m] and 1.4 [m]"
    result = reldsl.compile(text, simulators=OF_SIZE).design(max_calls=140, cache=False)
    assert result.requirements[0]["verdict"] == "met" and is_guided(result)
    assert 2.97 < -ndtri(pf_of(3.5 * result.design["size"]["value"])) < 3.2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("aid", "observed", "widest"),
    [
        (HAND, "0.5 ~ Normal(mean = x[8], std = 0.5)", 1.5),
        (HAND, "y <= 2.5", 1.5),
        # Its fit of so few runs is 30 % off, which only its further runs can show.
        (COARSE.replace(" }", ", relative_cost = 0.12 }") + AIDS[1], "y <= 2.5", 12),
    ],
    ids=["of an input", "of the output", "few cheap runs"],
)
def test_it_works_with_evidence(aid, observed, widest):
    rest = f"L ~ Normal(mean = 0, std = 0.5)\nobserve {observed}\nlimit g fails when y + L >= 3.6\n"
    exact = reldsl.compile(f"{MEMBERS}let y = max(x * {WEIGHTS.tolist()})\n{rest}").solve()
    twins = {"fine": worst} | ({"coarse": rough} if "coarse" in aid else {})
    result = reldsl.compile(MEMBERS + FINE + aid + rest, simulators=twins).solve(
        max_calls=30, cache=False
    )
    assert is_guided(result) and holds(result, exact.pf)
    assert result.interval[1] < widest * result.interval[0]


@pytest.mark.slow
def test_each_element_of_an_output_along_an_axis_has_its_own():
    text = f"""
    const t = [0.9, 1, 1.1]
    {MEMBERS}{FINE.replace("[y]", "[y[3]]")}
    approximation(y) = (2 + max(x * {WEIGHTS.tolist()})) * t^2
    limit g fails when y >= 3.5 over t
    """
    model = reldsl.compile(text, simulators={"fine": lambda x: np.outer(worst(x), [0.9, 1, 1.1])})
    result = model.solve(max_calls=60, cache=False)
    assert is_guided(result)
    assert result.over["cumulative"] == pytest.approx(
        [pf_of(3.5 / t) for t in (0.9, 1, 1.1)], rel=0.1
    )


TWO_FILES = {
    "model_rel": TWINNED.replace("fine {", 'fine { python = "solvers.py:fine",').replace(
        "coarse {", 'coarse { python = "solvers.py:coarse", relative_cost = 0.1,'
    ),
    "solvers_py": """
    def fine(x):
        return x.sum(axis=1) / 8**0.5 + 0.1 * abs(x[:, 0])

    def coarse(x):
        return x.sum(axis=1) + 0.3 * abs(x[:, 0])
    """,
}


@pytest.mark.slow
def test_the_command_shows_the_twin_and_the_report_how_well_it_agreed(tmp_path):
    model = write(tmp_path, **TWO_FILES)
    assert "cheap, at a relative cost of 0.1" in " ".join(cli("check", model).stdout.split())
    fields = strict_json(cli("solve", model, "--solver", "max_calls=14", "--json").stdout)
    assert fields["calls_by"].keys() == {"fine", "coarse"}
    stored = strict_json(cli("cache", "info", model, "--json").stdout)["simulators"]
    assert {row["simulator"]: row["runs"] for row in stored} == fields["calls_by"]
    cli("solve", model, "--solver", "max_calls=14", "--report", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "How well the approximation agreed" in page and ">1.000<" in page


@pytest.mark.slow
def test_cheap_runs_take_turns_with_rolling_ones(tmp_path):
    result = reldsl.compile(write(tmp_path, **TWO_FILES)).solve(
        max_calls=20, workers=2, batch="rolling"
    )
    exact = f"{MEMBERS}limit g fails when sum(x) / sqrt(8) + 0.1 * abs(x[1]) >= 3.5"
    assert is_guided(result) and holds(result, reldsl.compile(exact).solve().pf)


def test_the_new_words_are_still_names():
    text = f"""{X}
    const approximation = 2
    function gradient(a) = approximation * a
    let relative_cost = 1 +
      gradient(X)
    limit g fails when relative_cost >= 7
    """
    assert reldsl.compile(text).solve(method="form").beta == pytest.approx(3)
