"""A design for each case and one for all; and the design of least expected cost."""

import numpy as np
import pytest
from helpers import X, assert_holds, bound, cli, strict_json, write
from scipy.optimize import minimize_scalar
from scipy.special import ndtr, ndtri

import reldsl
from benchmarks.cases import designed

# β is (k · size - load) / spread, and FORM is exact.
SIZED = """const k = 1
const size = 1
const load = 2
const spread = 1
cases from "t.csv"
S ~ Normal(mean = load, std = spread)
limit g fails when S >= k * size
require beta >= 3
"""
TABLE = "id,size,load,spread\nlight,2,1,0.5\nheavy,2,4,0.5\nwild,1,1,1\n"


def design(folder, more, table=TABLE, **solver):
    model = reldsl.compile(write(folder, m_rel=SIZED + more, t_csv=table))
    return model.design(**solver or {"method": "form"})


def test_each_case_is_sized_by_itself(tmp_path):
    result = design(tmp_path, "design k between 0.5 and 9")
    assert [own.design["k"]["value"] for own in result.cases] == pytest.approx(
        [1.25, 2.75, 4], rel=1e-3
    )
    assert result.design is None and result.requirements[0]["verdict"] == "met"
    done = cli("design", tmp_path / "m.rel", "--method", "form", "--csv", tmp_path / "out.csv")
    assert "1.25" in done.stdout and ",k," in (tmp_path / "out.csv").read_text()


@pytest.mark.parametrize("solver", [{}, pytest.param({"seed": 2}, marks=pytest.mark.slow)])
def test_one_value_for_all_is_that_of_the_case_that_governs(tmp_path, solver):
    result = design(tmp_path, "design k between 0.5 and 9 for all cases", **solver)
    found = result.design["k"]
    assert (result.label, found["value"]) == ("wild", pytest.approx(4, rel=5e-3))
    assert all(
        own.values["k"] == found["value"] and own.design["k"] == found for own in result.cases
    )
    assert result.converged and result.requirements[0]["verdict"] == "met"
    if solver:
        assert found["interval"][0] <= 4 <= found["interval"][1]


@pytest.mark.slow
def test_a_case_that_no_shared_value_serves_is_not_met_and_a_bad_row_is_not_hidden(tmp_path):
    result = design(tmp_path, "design k between 0.5 and 3 for all cases")
    assert (result.label, result.requirements[0]["verdict"]) == ("wild", "not_met")
    assert any("No design in the range meets" in warning for warning in result.warnings)
    result = design(
        tmp_path, "design k between 0.5 and 9 for all cases", TABLE.replace("wild,1", "wild,?")
    )
    assert result.design["k"]["value"] == pytest.approx(2.75, rel=1e-3)
    assert (result.stop_reason, result.requirements[0]["verdict"]) == ("bad_case", "undecided")


def test_the_cost_is_summed_over_all_cases_even_those_that_do_not_govern(tmp_path):
    text = f"""const a = 1\nconst b = 1\nconst price = 1\nconst need = 1\ncases from "t.csv"\n{X}
        limit g fails when X >= a * b / need\nrequire beta >= 4\nminimize price * a + b
        design a between 0.5 and 9 for all cases\ndesign b between 0.5 and 9 for all cases"""
    model = write(tmp_path, m_rel=text, t_csv="need,price\n1,1\n0.5,7\n")
    result = reldsl.compile(model).design(method="form")
    # The cost is 8 a + 2 b, with a b = 4.
    assert [own["value"] for own in result.design.values()] == pytest.approx([1, 4], rel=5e-3)
    assert result.cost == pytest.approx(16, rel=1e-3)


def test_a_shared_constant_beside_one_for_each_case(tmp_path):
    more = (
        "design k between 0.5 and 9 for all cases\ndesign size between 0.5 and 9\nminimize k + size"
    )
    result = design(tmp_path, more, "load\n1\n11\n")
    # The sizes are 4 / k and 14 / k, and the cost 2 k + 18 / k.
    assert [*result.design] == ["k"] and result.design["k"]["value"] == pytest.approx(3, rel=0.01)
    assert [own.values["size"] for own in result.cases] == pytest.approx([4 / 3, 14 / 3], rel=0.01)
    with pytest.raises(reldsl.ModelError, match="more than the limit of 30"):
        design(tmp_path, more, "load\n" + "1\n" * 40)


TRAP = f"const h = 0\n{X}limit g fails when 5 + X >= h\nminimize h + 10 * pf\n"


@pytest.mark.parametrize(
    ("top", "method"),
    [
        (10, "form"),
        (1000, "form"),
        *(pytest.param(top, "auto", marks=pytest.mark.slow) for top in (10, 1000)),
    ],
)
def test_a_false_minimum_at_an_end_is_passed_over(top, method):
    result = reldsl.compile(f"{TRAP}design h between 0 and {top}").design(method=method)
    assert result.converged and not result.requirements
    assert (result.design["h"]["value"], result.cost) == pytest.approx((6.6635, 7.1446), rel=0.01)
    if method == "auto":
        assert_holds(result.design["h"], 6.6635)
        assert_holds({"value": result.cost, "interval": result.cost_interval}, 7.1446)


@pytest.mark.slow
def test_a_simulators_valley_is_found_between_sure_failure_and_the_next_scout():
    text = f"const h = 0\n{X}design h between 0 and 400\nminimize h + 10 * pf\n"
    result = bound(lambda X: 5 + X, text, "X", "y >= h").design()
    assert result.converged and result.design["h"]["value"] == pytest.approx(6.6635, rel=0.01)


def test_a_valley_before_a_resonance_is_found_in_a_range_that_is_far_too_wide():
    strength = "1.1 * h^0.6 - 2.96 * exp(-(h - 6.3)^2)"
    text = f"const h = 165\n{X}limit g fails when 1.44 + 0.81 * X >= {strength}\n"
    model = reldsl.compile(f"{text}minimize 1.09 * h + 20 * pf\ndesign h between 0 and 200")
    # The valley beyond the resonance, at h = 7.7, costs 38 % more.
    h = np.linspace(0, 20, 20_001)
    margin = 1.1 * h**0.6 - 2.96 * np.exp(-((h - 6.3) ** 2)) - 1.44
    cost = 1.09 * h + 20 * ndtr(-margin / 0.81)
    result = model.design(method="form")
    assert result.design["h"]["value"] == pytest.approx(h[cost.argmin()], rel=0.02)
    assert result.cost == pytest.approx(cost.min(), rel=1e-3)


def test_a_true_minimum_at_an_end_is_said_to_be_there():
    result = reldsl.compile(f"{TRAP.replace('10 *', '5 *')}design h between 0 and 10").design(
        method="form"
    )
    assert (result.design["h"]["value"], result.cost) == (0, pytest.approx(5, rel=1e-5))
    assert "h = 0 (its lower end)" in result.warnings[0]


def test_a_requirement_bounds_the_cheapest_design_or_rules_all_out():
    text = f"{TRAP}design h between 0 and 10\nrequire beta >= "
    result = reldsl.compile(text + "3").design(method="form")
    assert result.design["h"]["value"] == pytest.approx(8, abs=2e-3)
    assert result.requirements[0]["verdict"] == "met"
    result = reldsl.compile(text + "6").design(method="form")
    assert result.requirements[0]["verdict"] == "not_met"
    assert result.warnings[0].startswith("No design in the range meets")


def test_solve_gives_the_cost_and_a_declared_pf_wins_with_a_warning(tmp_path):
    text = f"{X}const h = 2\nlimit a fails when X >= h\nlimit b fails when X <= -3\ndesign h between 1 and 3\n"
    model = write(tmp_path, m_rel=f"{text}minimize h + 100 * pf(a) + beta(b) + 10 * pf")
    fields = strict_json(cli("solve", model, "--json", "--method", "form").stdout)
    assert fields["cost"] == pytest.approx(5 + 110 * ndtr(-2) + 10 * ndtr(-3), rel=1e-4)
    own = reldsl.compile(f"const pf = 7\n{text}minimize h + pf")
    assert own.solve(method="form").cost == 9
    assert "the model's own 'pf'" in own.warnings[0].message


@pytest.mark.slow
def test_the_cheapest_design_where_pf_drops_to_0():
    text = "const h = 1\nU ~ Uniform(lower = 0, upper = 4)\nlimit g fails when U >= h\nminimize h + 1000 * pf\n"
    result = reldsl.compile(f"{text}design h between 1 and 9").design()
    assert result.design["h"]["value"] == pytest.approx(4, rel=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "is_simulated"), [(2380, False), (3038, True)])
def test_made_up_costs_are_near_their_least(seed, is_simulated):
    # The first has two constants, and a valley beyond a resonance that is 40 % dearer. The
    # second starts at β = 21, where its first surrogate sees no failure at any size.
    found = designed(seed, is_simulated)
    assert found.converged and found.excess < 0.005 and not found.is_wrongly_met
    assert found.calls < 80 or not is_simulated


@pytest.mark.slow
def test_a_shared_factor_on_a_simulator_by_its_cost_and_never_paid_for_twice():
    variables = f"{X}const h = 1\nconst load = 0\ncases load in [0, 1]\ndesign h between 0 and 8 for all cases\n"
    model = bound(
        lambda X, load: X + load, f"{variables}minimize h + 100 * pf\n", "X, load", "y >= h"
    )
    result = model.design(target_cov=0.05)
    best = minimize_scalar(lambda h: 2 * h + 100 * (ndtr(-h) + ndtr(1 - h)), bounds=(2, 6))
    assert result.converged and result.design["h"]["value"] == pytest.approx(best.x, rel=0.03)
    assert model.design(target_cov=0.05).new_calls == 0


ANNUAL = f"const t = range(1, 10)\nconst h = 4\n{X}limit g fails when X + 0.1 * t >= h over t\n"


def annual(h):
    failed = ndtr(0.1 * np.arange(1, 11) - h)
    return np.diff(failed, prepend=0) / (1 - np.append(0, failed[:-1]))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", ["auto", "form", "subset"])
def test_a_target_for_each_step_goes_by_the_conditional_pf(method):
    between = np.sqrt(annual(4)[6] * annual(4)[7])
    model = reldsl.compile(
        f"{ANNUAL}require pf <= {between} each t\nrequire pf <= 6e-4 each t\nrequire pf <= 6e-4"
    )
    result = model.solve(method=method)
    assert [own["verdict"] for own in result.requirements] == ["not_met", "met", "not_met"]
    assert [own["at"] for own in result.met_until] == [7, 10, 7]


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_simulated", [False, True])
def test_a_design_follows_a_target_for_each_step(is_simulated):
    text = f"{ANNUAL}require beta(g) >= {-ndtri(annual(4).max())} each t\ndesign h between 3 and 6"
    block = "simulator s { inputs = [X], outputs = [y] }\nlimit g fails when y"
    if is_simulated:
        model = reldsl.compile(
            text.replace("limit g fails when X", block), simulators={"s": lambda X: X}
        )
    else:
        model = reldsl.compile(text)
    result = model.design(target_cov=0.04)
    assert result.requirements[0]["verdict"] == "met"
    assert 4 - 0.02 < result.design["h"]["value"] < 4.1
