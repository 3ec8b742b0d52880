"""Every engine on the newer distributions, and what discrete variables ask of each."""

import json
import sys

import numpy as np
import pytest
from helpers import X12, assert_hits, bound, command_model, model_of, solve
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr

import reldsl
from reldsl.distributions.marginal import probability_between
from reldsl.methods import METHODS

RG = "R ~ Normal(mean = 10, std = 1)\nG ~ Normal(mean = 4, std = 1)\n"
COUNTS = np.arange(60)
CORES = np.array([41.27, 33.98, 27.18, 41.64, 44.89, 37.23, 41.83, 43.07, 48.03, 37.53])
MIXED = f"""R ~ LogNormal(data = {CORES.tolist()}, predictive = true) [MPa]
S ~ Gumbel(loc = 10, scale = 2, max_of = 2.5) [MPa]
W ~ Tabulated(values = [4, 5, 9], cdf = normal_cdf([-1, 0, 2])) [MPa]
B ~ Bernoulli(p = 0.3)
copula(S, W) = Clayton(tau = 0.5)
limit g fails when R <= S + W + B * 5000 [kPa]
"""


def mixture(shares, means, variances):
    return float(np.sum(shares * ndtr(np.divide(means, np.sqrt(variances)))))


@pytest.fixture(scope="module")
def mixed_pf():
    """By plain sampling, with Clayton's copula from a common gamma factor, and R integrated."""
    rng, count = np.random.default_rng(0), 200_000
    s, w = (1 + rng.exponential(size=(2, count)) / rng.gamma(0.5, size=count)) ** -0.5
    z = stats.norm.ppf(w)
    load = (
        stats.gumbel_r(10, 2).ppf(s**0.4)
        + 5
        + np.where(z < 0, z, 2 * z)
        + 5 * (rng.random(count) < 0.3)
    )
    logs = np.log(CORES)
    return stats.t(9, logs.mean(), logs.std(ddof=1) * np.sqrt(1.1)).cdf(np.log(load)).mean()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("method", METHODS)
def test_every_engine_on_a_model_with_every_kind(method, mixed_pf):
    is_approximate = method in ("form", "sorm")
    result = solve(MIXED, method=method, **{} if is_approximate else {"target_cov": 0.2})
    if is_approximate:
        assert result.converged and result.pf == pytest.approx(mixed_pf, rel=0.35)
    else:
        assert_hits(result, mixed_pf)


CASES = {
    "a rare load": (
        "B ~ Bernoulli(p = 2e-5)\nQ ~ Normal(mean = 7, std = 1)\nlimit g fails when R <= G + B * Q",
        mixture([1 - 2e-5, 2e-5], [-6, 1], [2, 3]),
    ),
    "a rare count": (
        "n ~ Poisson(mean = 0.02)\nlimit g fails when R <= G + 1.2 * n^2",
        mixture(stats.poisson(0.02).pmf(COUNTS), 1.2 * COUNTS**2 - 6, 2),
    ),
    "a tie in a condition": (
        "n[2] ~ Binomial(n = 2, p = 0.01)\nlimit g fails when R <= G + (if n[2] >= 2 then 4 else n[2])",
        mixture(stats.binom(2, 0.01).pmf([0, 1, 2]), [-6, -5, -2], 2),
    ),
    "a fragility": (
        "c ~ Bernoulli(p = normal_cdf(G - 9))\nlimit g fails when c == 1",
        ndtr(-5 / np.sqrt(2)),
    ),
    "a rare value between likely ones": (
        "c ~ Discrete(values = [0, 5, 6], weights = [7, 1e-3, 3])\nlimit g fails when R <= G + (if c == 5 then c else 0)",
        mixture(np.array([10, 1e-3]) / 10.001, [-6, -1], 2),
    ),
    "a count alone": ("n ~ Poisson(mean = 3)\nlimit g fails when n > 10", stats.poisson(3).sf(10)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", CASES)
def test_each_value_is_a_branch(name):
    lines, exact = CASES[name]
    form = solve(RG + lines, method="form")
    assert form.converged and form.pf == pytest.approx(exact, rel=5e-3)
    assert_hits(solve(RG + lines, target_cov=0.03), exact)


@pytest.mark.parametrize(
    "lines",
    [
        "n ~ Poisson(mean = 50)\nlet x = n",
        "n[3] ~ Bernoulli(p = 0.1)\nlet x = sum(n)",
        "n ~ Bernoulli(p = 0.1)\nx ~ Normal(mean = n, std = 1)",
        "n ~ Poisson(mean = 3)\nm ~ Poisson(mean = 3)\nlet x = n + m",
    ],
)
def test_form_refuses_steps_that_it_cannot_take_apart(lines):
    with pytest.raises(reldsl.ModelError, match="cannot follow the discrete n"):
        solve(f"{RG}{lines}\nlimit g fails when R <= G + x", method="form")


def test_form_refuses_a_discrete_input_before_any_run():
    runs = []
    model = bound(lambda n: runs.append(n) or 1.0, "n ~ Bernoulli(p = 0.1)\n", "n")
    with pytest.raises(reldsl.ModelError, match="cannot follow"):
        model.solve(method="sorm")
    assert not runs


@pytest.mark.slow
def test_each_value_that_matters_is_run():
    """Else the one weak position of thirty is likely to lie between the runs."""
    seen = set()

    def margin(G, c):
        seen.add(c)
        return 8 - G - 2 * (c == 23)

    variables = f"{RG}c ~ Discrete(values = range(1, 30), weights = 0 * range(1, 30) + 1)\n"
    model, pf = bound(margin, variables, "G, c"), mixture(np.array([29, 1]) / 30, [-4, -2], 1)
    intervals = []
    for seed in range(3):
        seen.clear()
        intervals.append(model.solve(target_cov=0.2, max_calls=60, seed=seed, cache=False).interval)
        assert seen == {*range(1, 31)}
    # A fit misplaces so lone a value in about one seed of six.
    assert sum(low < pf < high for low, high in intervals) >= 2


@pytest.mark.parametrize("seed", range(2))
def test_many_rare_switches_in_a_simulator_are_all_sampled(seed):
    variables = f"{RG}B[50] ~ Bernoulli(p = 1e-6)\n"
    model = bound(
        lambda R, G, B: R - G - 5 * B.sum(axis=1), variables, "R, G, B", options="vectorized = true"
    )
    exact = mixture(stats.binom(50, 1e-6).pmf(COUNTS), 5 * COUNTS - 6, 2)
    assert_hits(model.solve(method="importance", target_cov=0.07, seed=seed, cache=False), exact)


@given(st.lists(st.sampled_from([1, 0.3, 1e-3, 1e-9, 1e-14]), min_size=2, max_size=8))
def test_reordered_values_keep_their_probabilities(weights):
    model = model_of(f"Discrete(values = range(1, {len(weights)}), weights = {weights})")
    vector = model._compiled.problem.vector
    values, edges = vector.steps(vector.variables[0], 0)
    ends = np.concatenate([[-12], edges, [12]])
    shares = np.array(weights)[values.astype(int) - 1] / sum(weights)
    assert probability_between(ends[:-1], ends[1:]) == pytest.approx(shares, rel=1e-6, abs=0)
    u = (ends[:-1] + ends[1:])[:, None] / 2
    assert (vector.physical_rows(u).ravel() == values).all()
    assert (vector.physical_rows(vector.to_standard(vector.to_physical(u))).ravel() == values).all()


@pytest.mark.slow
def test_the_classifier_meets_a_rare_value():
    variables = f"{RG}B ~ Bernoulli(p = 2e-5)\nQ ~ Normal(mean = 7, std = 1)\n"
    model = bound(lambda R, G, B, Q: R - G - B * Q, variables, "R, G, B, Q")
    result = model.solve(method="agpc_is")
    assert_hits(result, CASES["a rare load"][1])
    # On the score itself, the classifier spends some hundreds more on finding where the step is.
    assert result.calls < 180


@pytest.mark.slow
def test_a_step_is_no_jump_to_hand_over():
    model = bound(
        lambda n, m: 9.0 - n - m, "n ~ Poisson(mean = 2)\nm ~ Poisson(mean = 1)\n", "n, m"
    )
    result = model.solve(target_cov=0.1)
    assert result.method == "active"
    assert_hits(result, stats.poisson(3).sf(8))


WHOLE = """n ~ Poisson(mean = 3)
B[2] ~ Bernoulli(p = 0.5)
half ~ Discrete(values = [0.5, 1], weights = [1, 1])
X ~ Normal(mean = 0, std = 1)
const two = 2
let total = two * n + sum(B)
let part = n / 2
let near = round(X)
"""
PORTS = "n, B, total, near, half, part, two"


@pytest.mark.parametrize("options", ["", "vectorized = true"])
def test_a_function_gets_integers_where_the_values_are_whole(options):
    kinds = set()

    def function(**inputs):
        kinds.add("".join(np.asarray(value).dtype.kind for value in inputs.values()))
        assert options or type(inputs["n"]) is int
        return inputs["part"]

    bound(function, WHOLE, PORTS, options=options).solve(method="monte_carlo", samples=5)
    assert kinds == {"iiiifff"}


def test_a_command_gets_integers(tmp_path):
    script = f"import shutil\nfor name in ('inputs.json', 'deck.txt'): shutil.copy(name, {str(tmp_path / 'seen')!r})\n"
    (tmp_path / "seen").mkdir()
    model = command_model(
        tmp_path,
        f'command = \'"{sys.executable}" run.py\'\nfiles = ["run.py"]\ntemplates = ["deck.txt"]',
        WHOLE,
        PORTS,
        run_py=script + "open('outputs.json', 'w').write('{\"y\": 1}')",
        deck_txt="{{n}}|{{B[2]:3}}|{{n:4.1f}}|{{two}}",
    )
    solve(model, method="monte_carlo", samples=1)
    inputs = json.loads((tmp_path / "seen" / "inputs.json").read_text())
    assert [type(inputs[name]) for name in ("n", "total", "two")] == [int, int, float]
    assert (
        tmp_path / "seen" / "deck.txt"
    ).read_text() == f"{inputs['n']}|  {inputs['B'][1]}|{inputs['n']:4.1f}|2.0"


@pytest.mark.slow
def test_a_kink_that_reaches_both_a_simulator_and_the_limit_state():
    model = bound(lambda m: m, f"{X12}let m = max(X1, X2)\n", "m", "y + m >= 6")
    assert_hits(model.solve(method="importance", target_cov=0.1), 1 - ndtr(3) ** 2)
