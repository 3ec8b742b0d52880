"""The fast paths under FORM and the samplers, each against a plain twin."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import ndtr

import reldsl
from reldsl.first_order.search import EXACT, Differenced, Ending, Searches
from reldsl.language.compiler.calls import FUNCTIONS
from reldsl.problem.branches import split_branches
from reldsl.problem.gradient import Gradient
from reldsl.problem.graph import Program, ancestry
from reldsl.problem.kinks import Splitter, StepCases
from reldsl.sampling.half_spaces import HalfSpaces
from reldsl.sampling.levels import MarginScale
from reldsl.sampling.mixture import GaussianMixture, Mixture
from reldsl.sampling.polyhedra import Polyhedron, on_two_planes, union_probability

VARIABLES = """
a ~ Uniform(lower = 0.1, upper = 0.9)
b ~ Gumbel(mean = 3, cov = 0.1)
v[4] ~ LogNormal(mean = [1, 2, 3, 2], std = [0.5, 0, 0.5, 0.5])
w[4] ~ Normal(mean = b - 3, std = a * v, lower = -5)
correlation(a, b) = 0.4
"""


def problem_of(margin, variables=VARIABLES):
    return reldsl.compile(f"{variables}limit g fails when ({margin}) <= 0")._compiled.problem


def plain(problem, u):
    return Program([problem.margin])(problem.vector.to_physical(u, exact=True), len(u))[0]


@pytest.mark.parametrize(
    "margin",
    [
        *(f"b * {name}(a)" for name, own in FUNCTIONS.items() if own.required == ("x",)),
        "dot(cumsum(w), v) + dot(sort(w), [1, 2, 4, 8]) + sort(w)[2] + sort(v * b)[4]",
        "interp(b, [2, 3, 5], [1, 4, 0]) + sum(interp(w, [1, 0, -1], [a, b, 2])) + interp(0.3, [0, 1], w[1:2])",
        "quantile(b, a) + sum(quantile(v, a)) + cdf(b, 3 + a) + sum(cdf(v[3:4], b))",
        "(a * 1 [m] + b * 1 [inch]) / 1 [cm]",
        "atan2(a, b) + a^b / b^3 - (-a)^2",
        "prod(w) + dot(v, w) + mean(w[2:3]) + w[4]",
        "max(w) - min(v * b) + max(a, w[1], 0.5) + sum(min([a, b, 1, 2], v))",
        "if w[1] > 0 and a < 0.8 then sqrt(w[1]) else sum(if w < 0 then v else log(w))",
    ],
)
def test_the_gradient_against_differences(margin, rng):
    problem = problem_of(margin)
    u = rng.standard_normal((5, problem.vector.dimension))
    steps = 1e-6 * np.eye(u.shape[1])
    expected = [
        (plain(problem, point + steps) - plain(problem, point - steps)) / 2e-6 for point in u
    ]
    gradient = Gradient(problem.vector, problem.margin)(u)
    assert gradient == pytest.approx(np.array(expected), rel=1e-5, abs=1e-6)


TERMS = [
    "x{0}",
    "{0} * x{0}",
    "(x{0} - y{1})^2",
    "y{0} / (3 + c)",
    "(if x{0} > 0 then y{0} else 1)",
]
SCALARS = "".join(
    f"x{i} ~ Normal(mean = {i / 10}, std = 1)\ny{i} ~ Gumbel(mean = 1, cov = 0.{i + 1})\n"
    for i in range(12)
)
SCALARS += "c ~ Normal(mean = x3, std = 0.1)\ncorrelation(x4, y5) = 0.5\n"


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.sampled_from(TERMS), st.sampled_from("+-*")), min_size=1, max_size=3),
    st.permutations(range(12)),
    st.sampled_from(["({})", "max({})", "min({})", "sum([{}])"]),
)
def test_a_rolled_margin_against_the_plain_one(runs, order, outer):
    chains = [
        f" {sign} ".join(term.format(i, 11 - i) for i in order) if outer == "({})"
        else ", ".join(term.format(i, 11 - i) for i in order)
        for term, sign in runs
    ]  # fmt: skip
    problem = problem_of(" - ".join(outer.format(chain) for chain in chains), SCALARS)
    u = np.random.default_rng(0).standard_normal((7, problem.vector.dimension))
    assert problem.formula(u) == pytest.approx(plain(problem, u), rel=1e-10, abs=1e-10)


def test_a_sum_of_like_scalars_becomes_a_few_operations():
    variables = "".join(f"x{i} ~ Normal(mean = 0, std = 1)\n" for i in range(100))
    problem = problem_of(" + ".join(f"{i} * x{i}" for i in range(100)), variables)
    assert len(ancestry(problem.formula._program.results)) < 15


@pytest.mark.parametrize(
    "margin",
    [
        "3.5 - max(abs(w))",
        "min(v - w) + max(w) - 1",
        "4 - max(if w > 0 then v else 0) - abs(w[1])",
        "max(2 - v[1], min(w), sign(w[2]) * a)",
        "2 - max(if [1, 2, 3, 4] > 2 and w > 0 then v else w)",
        "6 - sum(abs(w)) - max(v)",
    ],
)
def test_the_branches_fail_where_the_margin_does(margin, rng):
    problem = problem_of(margin)
    pilot, u = rng.standard_normal((2, 500, problem.vector.dimension))
    splitter = Splitter(
        problem.limits, StepCases(problem.vector), problem.vector.to_physical(pilot), 500
    )
    branches, values = (
        split_branches(splitter, problem.margin, 500, 500).found,
        problem.vector.to_physical(u),
    )
    fails = [np.max(Program([c.alone() for c in b])(values, 500), axis=0) <= 0 for b in branches]
    assert len(branches) > 3 and {c.limit for b in branches for c in b} == {"g"}
    assert (np.any(fails, axis=0) == (plain(problem, u) <= 0)).all()


@given(st.integers(0, 10**6))
def test_a_union_of_polyhedra_against_counting(seed):
    rng = np.random.default_rng(seed)
    dimension, polyhedra = rng.integers(1, 5), []
    for _ in range(rng.integers(1, 4)):
        alphas = rng.standard_normal((rng.integers(1, 4), dimension))
        alphas /= np.linalg.norm(alphas, axis=1, keepdims=True)
        polyhedra.append(Polyhedron(alphas, rng.uniform(-1, 1, len(alphas))))
    u = rng.standard_normal((40_000, dimension))
    counted = np.any([(u @ p.alphas.T >= p.betas).all(axis=1) for p in polyhedra], axis=0).mean()
    # The count has a standard error of at most 0.0025, and the rough figure one of at most 0.008.
    assert np.exp(union_probability(polyhedra, roughly=True)[0]) == pytest.approx(
        counted, abs=0.025
    )


@pytest.mark.parametrize("beta", [2, 9])
def test_correlated_planes_far_out(beta):
    alphas = np.column_stack([np.ones(5), np.eye(5)]) / 2**0.5
    x = np.linspace(-5, 20, 20_001)
    each = ndtr(x - beta * 2**0.5)
    every = np.trapezoid(stats.norm.pdf(x) * each**5, x)
    some = np.trapezoid(stats.norm.pdf(x) * stats.binom.sf(0, 5, each), x)
    betas = np.full(5, float(beta))
    assert union_probability([Polyhedron(alphas, betas)])[0] == pytest.approx(
        np.log(every), abs=0.005
    )
    planes = [Polyhedron(alpha[None], betas[:1]) for alpha in alphas]
    assert union_probability(planes)[0] == pytest.approx(np.log(some), abs=0.005)


@pytest.mark.parametrize("dimension", [3, 200])
def test_the_density_of_half_spaces_is_that_of_their_sample(dimension, rng):
    directions, betas = np.eye(3, dimension), np.array([3.0, 4.0, 3.5])
    densities = (
        HalfSpaces(directions, betas, np.array([0.5, 0.2, 0.3])),
        GaussianMixture.isotropic(dimension, 1.0),
    )
    mixture = Mixture(densities, np.array([0.9, 0.1]))
    points = mixture.sample(20_000, rng)
    terms = mixture.weights(points) * ((points[:, 0] > 2.8) | (points[:, 1] > 3))
    assert terms.mean() == pytest.approx(1 - ndtr(2.8) * ndtr(3), abs=4 * terms.std() / 20_000**0.5)


@pytest.mark.parametrize("bend", [0.1, 2, 10])
def test_the_search_settles_on_a_sharply_curved_boundary(bend):
    def margin(u):
        return 3 - u[..., 0] + bend * (u[..., 1:] - 1) ** 2 @ [1, 0.3]

    searches = Searches(Differenced(lambda u, _: margin(u)[:, None]), np.zeros((1, 3)), EXACT)
    assert len([*searches.steps()]) < 50 and searches.endings == [Ending.FOUND]
    constraint = {"type": "eq", "fun": margin}
    twin = optimize.minimize(lambda u: u @ u, np.ones(3), constraints=constraint, tol=1e-12)
    assert searches.targets[0] == pytest.approx(twin.x, abs=1e-3)


def test_a_calibrated_margin_is_the_distance_to_failure(rng):
    def margin(u):
        return ndtr(u[:, 0]) - 1e-7

    scale = MarginScale.by_walking(margin, rng.standard_normal((1000, 1)), 1e-30, rng)
    scores = np.array([-5.5, -5.1993376, -4.0, -2.0, 0.0])
    distances = scale(margin(scores[:, None]))
    assert distances[0] < 0
    assert distances[1:] == pytest.approx(scores[1:] + 5.1993, abs=0.2)


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 4))
def test_the_nearest_point_on_two_planes_is_the_general_solver_s(seed, planes, dimension):
    rng = np.random.default_rng(seed)
    alphas, betas = rng.standard_normal((planes, dimension)), rng.uniform(-2, 4, planes)
    alphas /= np.linalg.norm(alphas, axis=1, keepdims=True)
    (multipliers,), (is_found,) = on_two_planes(alphas[None], betas[None])
    system = np.vstack([alphas.T, betas])
    solution = optimize.nnls(system, np.eye(dimension + 1)[-1])[0]
    assert is_found or planes > 1
    if is_found:
        assert multipliers @ alphas == pytest.approx(
            solution @ alphas / (1 - betas @ solution), abs=1e-7
        )


def test_a_list_of_like_variables_is_computed_as_one_vector():
    problem = problem_of(f"sum([{', '.join(f'2 * y{i}' for i in range(12) if i != 5)}])", SCALARS)
    assert len(problem.formula._program.steps) < 10
