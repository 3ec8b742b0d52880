import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from reldsl.estimates.density_evolution import advect, evolve
from reldsl.methods.papers.candidates.swarm import swarm_positions
from reldsl.sampling import mixture, ziggurat
from reldsl.sampling.chains import run_chains
from reldsl.sampling.designs import sobol_normal
from reldsl.sampling.mixture import AdaptiveKernels, GaussianMixture, Mixture, fit_gaussians
from reldsl.sampling.partitions import TailPartition, VoronoiPartition
from reldsl.sampling.proposal import Product
from reldsl.sampling.sample import Sample, weighted_quantiles
from reldsl.sampling.streams import NormalStream, substream


def beyond(level, dimension, count, rng):
    points = rng.standard_normal((count, dimension))
    points[:, 0] = stats.truncnorm.rvs(level, np.inf, size=count, random_state=rng)
    return points


def normals(count, first=0):
    values = np.empty(count)
    ziggurat.fill_normal(values, np.uint64(12345), first)
    return values


@pytest.mark.slow
def test_ziggurat_values_are_independent_normals():
    values = normals(20_000_000)
    edges = np.array([-np.inf, -4.6, -4.2, *np.linspace(-4, 4, 161), 4.2, 4.6, np.inf])
    assert (
        stats.chisquare(
            np.histogram(values, edges)[0], len(values) * np.diff(special.ndtr(edges))
        ).pvalue
        > 1e-3
    )
    for lag in (1, 2, 32768):
        for series in (values, values**2):
            assert abs(np.corrcoef(series[lag:], series[:-lag])[0, 1]) < 4 / np.sqrt(len(values))


def test_ziggurat_matches_a_plain_twin_and_extends():
    def plain(index):
        state = (12345 + index * 0x9E3779B97F4A7C15) % 2**64
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ state >> shift) * factor % 2**64
        layer, signed = state % ziggurat.LAYERS, state - 2**64 * (state >= 2**63)
        x = (signed >> 11) * 2.0**-52 * ziggurat.EDGES[layer]
        return x if abs(x) < ziggurat.EDGES[layer + 1] else np.nan

    twin = np.array([plain(index) for index in range(2000)])
    is_core = ~np.isnan(twin)
    assert is_core.mean() > 0.99
    assert np.array_equal(normals(2000)[is_core], twin[is_core])
    assert np.array_equal(normals(2001)[777:], normals(1224, first=777))


@given(st.integers(0, 10**6), st.integers(1, 10**5))
def test_stream_pieces_cover_exactly_the_range(start, size):
    stream = NormalStream(0, 50)
    rows = [
        i * stream.block_size + r
        for i, s in stream.pieces(start, start + size)
        for r in range(s.start, s.stop)
    ]
    assert rows == list(range(start, start + size))


@pytest.mark.parametrize("dimension", [2, 60])
def test_chains_keep_the_conditional_density(dimension, rng):
    seeds = beyond(2, dimension, 800, rng)
    ends = run_chains(lambda u: 2 - u[:, 0], 0.0, seeds, 2 - seeds[:, 0], 30, rng).points[-1]
    assert (ends != seeds).any(axis=1).mean() > 0.99
    assert stats.kstest(ends[:, 0], stats.truncnorm(2, np.inf).cdf).pvalue > 1e-3
    assert stats.kstest(ends[:, 1], "norm").pvalue > 1e-3


@pytest.mark.parametrize("thinnest", [0.0, np.inf])
def test_mixture_density_matches_a_plain_twin(thinnest, rng, monkeypatch):
    monkeypatch.setattr(mixture, "_THINNEST_BY_TERMS", thinnest)
    density = fit_gaussians(Sample.evenly(beyond(3, 8, 2000, rng) * [1, 2, *[0.8] * 6]), 2000, rng)
    points = rng.standard_normal((50, 8)) + np.eye(8)[0] * 3
    plain = 0
    for share, mean, axes, scales, bulk in zip(
        density.shares, density.means, density.axes, density.scales, density.bulk, strict=True
    ):
        spanned = density.basis @ axes
        covariance = bulk**2 * (np.eye(8) - spanned @ spanned.T) + spanned * scales**2 @ spanned.T
        plain += share * stats.multivariate_normal(density.basis @ mean, covariance).pdf(points)
    expected = stats.norm.pdf(points).prod(axis=1) / plain
    assert Mixture((density,), np.ones(1)).weights(points) == pytest.approx(
        expected, rel=1e-8, abs=0
    )


@pytest.mark.parametrize("kind", ["mixture", "adaptive", "product", "partition"])
def test_importance_densities_are_unbiased(kind, rng):
    failures = Sample.evenly(beyond(3, 5, 1000, rng))
    density = Mixture(
        (fit_gaussians(failures, 1000, rng), GaussianMixture.isotropic(5, 1.5)),
        np.array([0.9, 0.1]),
    )
    if kind == "adaptive":
        density = AdaptiveKernels.fit(failures.points)
    if kind == "product":
        density = Mixture((Product.fit(failures, 1000),), np.ones(1))
    points = density.sample(40_000, rng)
    sample = Sample(points, density.weights(points) / len(points))
    if kind == "partition":
        sample = TailPartition.around(density, 4096, rng).enriched(density, 8192, rng).assigned
        assert sample.weights.sum() == pytest.approx(1, abs=0.02)
    terms = len(sample) * sample.weights * (sample.points[:, 0] > 3)
    error = terms.std() / np.sqrt(len(terms))
    assert abs(terms.mean() - special.ndtr(-3)) < 4 * error < 0.08 * special.ndtr(-3)


def test_gf_rearrangement_matches_the_marginals(rng):
    partition = VoronoiPartition.of(sobol_normal(200, 2, rng), rng).assigned()
    order = np.argsort(partition.points[:, 0])
    assert partition.weights.sum() == pytest.approx(1)
    assert (
        np.abs(np.cumsum(partition.weights[order]) - special.ndtr(partition.points[order, 0])).max()
        < 0.02
    )


def plain_advect(masses, distance):
    steps = int(np.pi / 2 * distance / 0.95) + 1
    for courant in distance * np.diff(np.sin(np.linspace(0, np.pi / 2, steps + 1))):
        behind, ahead = np.diff(masses, prepend=0)[:-1], np.diff(masses)
        ratio = np.divide(behind, ahead, out=np.zeros(len(ahead)), where=np.abs(ahead) > 1e-200)
        limiter = np.maximum(0, np.maximum(np.minimum(2 * ratio, 1), np.minimum(ratio, 2)))
        flux = courant * (masses[:-1] + (1 - courant) / 2 * limiter * ahead)
        masses = masses - np.append(flux, 0) + np.append(0, flux)
    return masses


@given(st.lists(st.floats(0, 1), min_size=3, max_size=20), st.floats(0, 40))
def test_advection_keeps_mass_sign_and_total_variation(start, distance):
    masses = np.concatenate([start, np.zeros(120)])
    moved = advect(masses, distance)
    assert moved == pytest.approx(plain_advect(masses, distance), abs=1e-9)
    assert moved.sum() == pytest.approx(masses.sum(), abs=1e-12)
    assert moved.min() >= -1e-15
    assert (
        np.abs(np.diff(moved, prepend=0)).sum() <= np.abs(np.diff(masses, prepend=0)).sum() + 1e-12
    )


def test_the_density_converges_with_the_grid_and_pf_does_not_depend_on_it():
    z = np.linspace(-6, 6, 40_001)
    probabilities = stats.norm.pdf(z) * (z[1] - z[0])
    errors = []
    for cells in (32, 128, 512):
        edges, masses = evolve(z + 2.5001, probabilities, cells)
        assert masses[edges[1:] <= 0].sum() == pytest.approx(
            probabilities[z <= -2.5001].sum(), rel=1e-12
        )
        errors.append(np.abs(np.cumsum(masses) - special.ndtr(edges[1:] - 2.5)).max())
    assert errors[2] < errors[1] / 2 < errors[0] / 4
    assert errors[2] < 2e-3


def test_swarm_finds_a_minimum(rng):
    def objective(u):
        return ((u - 1) ** 2).sum(axis=1)

    visited = swarm_positions(objective, rng.standard_normal((50, 3)), 6, 60, rng)
    assert visited[objective(visited).argmin()] == pytest.approx([1, 1, 1], abs=0.05)


def test_a_part_s_stream_depends_on_the_seed_and_its_name_alone():
    def draw(seed, name, drawn_before=0):
        rng = np.random.default_rng(seed)
        rng.random(drawn_before), substream(rng, "other").random(drawn_before)
        return substream(rng, name).random()

    assert draw(1, "guard") == draw(1, "guard", drawn_before=5)
    assert len({draw(1, "guard"), draw(2, "guard"), draw(1, "audit")}) == 3


@given(
    st.lists(st.tuples(st.integers(-50, 50), st.integers(0, 9)), min_size=1, max_size=30),
    st.floats(0.001, 0.999),
)
def test_weighted_quantiles_agree_with_a_plain_twin(pairs, share):
    values, weights = np.array(sorted(dict(pairs).items()), float).T
    x, w = values[weights > 0], weights[weights > 0]
    plain = np.interp(share * w.sum(), np.cumsum(w) - w / 2, x) if len(x) else np.nan
    found = weighted_quantiles(values[::-1], weights[::-1], np.array([share]))
    assert found == pytest.approx([plain], nan_ok=True, abs=1e-9)


def test_a_mixture_is_fitted_by_its_terms_as_by_centred_sums(rng, monkeypatch):
    sample = Sample(beyond(3, 3, 1500, rng) * rng.choice([-1, 1], (1500, 1)), rng.random(1500))
    quick = fit_gaussians(sample, 1000, np.random.default_rng(1))
    monkeypatch.setattr(mixture, "_THINNEST_BY_TERMS", np.inf)
    plain = fit_gaussians(sample, 1000, np.random.default_rng(1))
    assert len(quick.shares) > 10
    for name in ("shares", "means", "scales"):
        assert getattr(quick, name) == pytest.approx(getattr(plain, name), abs=1e-10)


def test_two_thin_slabs_keep_their_width_and_their_density(rng):
    points = rng.standard_normal((2000, 2)) * [1e-9, 1] + np.outer(
        rng.choice([-4, 4], 2000), [1, 0]
    )
    density = fit_gaussians(Sample.evenly(points), 1e18, rng)
    assert density.scales.min() < 1e-8
    drawn = Mixture((density,), np.ones(1))
    weights = drawn.weights(inside := drawn.sample(20_000, rng)) * (abs(inside[:, 0] - 4) < 1e-9)
    exact = 2e-9 * stats.norm.pdf(4)
    assert weights.mean() == pytest.approx(exact, abs=4 * weights.std() / 20_000**0.5)


def test_components_in_any_order_get_their_own_points(rng):
    density = fit_gaussians(Sample.evenly(beyond(3, 8, 2000, rng) * [1, 2, *[0.8] * 6]), 2000, rng)
    noise, components = rng.standard_normal((40, 8)), rng.integers(len(density.shares), size=40)
    for point, own, k in zip(density.transform(noise, components), noise, components, strict=True):
        along = own @ density.basis
        inside = density.means[k] + density.axes[k] @ (density.scales[k] * along)
        across = density.bulk[k] * (own - density.basis @ along)
        assert point == pytest.approx(density.basis @ inside + across)
