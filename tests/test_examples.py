import re
import runpy
import shutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import ROOT, assert_hits, solve
from scipy.special import ndtr, ndtri

import reldsl

needs_calculix = pytest.mark.skipif(
    not shutil.which("ccx"), reason="needs CalculiX (ccx) on the PATH"
)


@pytest.fixture
def examples(tmp_path):
    return shutil.copytree(
        ROOT / "examples", tmp_path / "examples", ignore=shutil.ignore_patterns(".reldsl")
    )


def assert_agree(first, second):
    assert first.converged and second.converged
    assert abs(np.log(first.pf / second.pf)) < 4 * np.hypot(first.cov, second.cov)


def run_script(path):
    done = subprocess.run([sys.executable, path], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@needs_calculix
def test_calculix_agrees_with_beam_theory(examples):
    means, covs, powers = np.array([[2000, 210e3, 100], [0.15, 0.05, 0.03], [1, -1, -3]])
    variances = np.log1p(covs**2)
    log_tip = np.log(4 * 2000**3 / 50) + powers @ (np.log(means) - variances / 2)
    theory = ndtr((log_tip - np.log(9.7)) / np.sqrt(powers**2 @ variances))
    assert_hits(solve(examples / "calculix" / "cantilever.rel"), theory)


@needs_calculix
def test_the_fine_mesh_has_kirschs_factor_at_a_small_hole():
    opening = runpy.run_path(ROOT / "examples" / "calculix" / "opening.py")
    peak = opening["fine"](a=5, b=5, width=500, thickness=10, Fx=3e5, Fy=0)
    assert peak / 60 == pytest.approx(3, rel=0.03)


@pytest.mark.slow
@needs_calculix
def test_a_coarse_mesh_guides_the_fine_one(examples):
    result = solve(examples / "calculix" / "opening.rel", max_calls=14)
    assert "guided by its approximation" in result.surrogate["peak"]
    # To 1 %, by sampling the fine mesh's stresses for each load, interpolated in a and b.
    pf = 1.68e-3
    assert result.interval[0] <= pf <= result.interval[1]
    assert result.pf == pytest.approx(pf, rel=0.25)


@pytest.mark.slow
@needs_calculix
def test_calculix_on_a_cluster(examples):
    pytest.importorskip("distributed", reason="needs the extra reldsl[dask]")
    pf = float(re.search(r"pf +(\S+)", run_script(examples / "cluster" / "on_cluster.py"))[1])
    assert pf == pytest.approx(4.52e-3, rel=0.06)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice on the PATH")
def test_a_filter_at_three_temperatures_in_ngspice(examples):
    result = solve(examples / "filter" / "filter.rel", target_cov=0.04)
    assert_hits(result, 1.26e-2, errors=3)
    assert {*result.runs["T"]} == {-40, 27, 85} and result.calls < 200


@pytest.fixture
def opensees():
    if subprocess.run(
        [sys.executable, "-c", "import openseespy.opensees"], capture_output=True
    ).returncode:
        pytest.skip("needs the extra reldsl[opensees], with BLAS and LAPACK")


@pytest.mark.slow
def test_a_corroding_strut_agrees_with_sampling(examples, opensees):
    """`benchmarks.reassessment` samples both, to a c.o.v. of 2 to 4 %."""
    keys = {"target_cov": 0.1, "seed": 2}
    first = solve(examples / "reassessment" / "strut.rel", max_calls=120, **keys)
    assert first.converged and 60 <= first.met_until[0]["at"] <= 62
    later = solve(examples / "reassessment" / "proof_loaded.rel", max_calls=1, **keys)
    assert (later.runs_by["stored"], later.new_calls) == (first.calls, 1)
    for result, by_60, by_70 in ((first, 5.95e-6, 2.36e-4), (later, 7.06e-7, 4.89e-5)):
        for place, pf in ((19, by_60), (29, by_70)):
            low, high = result.over_intervals["cumulative"][place]
            assert low / 1.1 < pf < 1.1 * high
    assert later.pf < first.pf / 2


@pytest.mark.slow
def test_opensees_agrees_with_the_exact_limit_load(examples, opensees):
    result = solve(examples / "opensees" / "two_bar.rel")
    assert result.method == "agpc_is"
    assert_hits(result, 1.195e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "batch", "sampled"), [("shear_frame", 20, 5.85e-3), ("plane_frame", 40, 4.22e-3)]
)
def test_a_frame_agrees_with_sampling(examples, name, batch, sampled):
    """`benchmarks.frames` samples both, to a c.o.v. of 1.5 %."""
    assert_hits(solve(examples / name / f"{name}.rel", target_cov=0.15, batch=batch), sampled)


def test_plane_frame_with_rigid_beams_is_a_shear_frame():
    sway = runpy.run_path(str(ROOT / "examples" / "plane_frame" / "plane_frame.py"))["roof_sway"]
    inertia = np.repeat([1.0, 1e7], [20, 15])[None]
    expected = 15 * 3.5**3 / (4 * 12)
    assert sway(np.ones((1, 5)), np.ones((1, 35)), inertia, np.full((1, 35), 1e7)) == pytest.approx(
        expected, rel=1e-4
    )


def hanger_by_quadrature(area):
    """Given the steel, the dead load and the rust, the 50 yearly Gumbel loads are in closed form."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    dead, z, sigma = (
        110 + 11 * nodes[:, None, None],
        np.linspace(-7, 7, 281),
        np.log1p(0.07**2) ** 0.5,
    )
    # From the weakest steel that carries the proof load, upwards.
    least = np.log(2800 / area / 355) / sigma + ndtri(0.05)
    points, shares = np.polynomial.legendre.leggauss(60)
    scores = least + (points + 1) * (7 - least) / 2
    capacity = area / 10 * 355 * np.exp(sigma * (scores - ndtri(0.05)))[:, None]
    rust, unit = 0.002 * np.exp(np.log1p(0.5**2) ** 0.5 * z), 0.25 * 6**0.5 / np.pi
    scale = 120 * unit / (1 + unit * (-np.log(-np.log(0.98)) - np.euler_gamma))
    mode = scale / unit - np.euler_gamma * scale
    rates = sum(
        np.exp((mode + dead - capacity * (1 - rust * year)) / scale) for year in range(1, 51)
    )
    density = (
        weights[:, None, None] * (shares * np.exp(-(scores**2) / 2))[:, None] * np.exp(-(z**2) / 2)
    )
    return np.average(-np.expm1(-rates), weights=density)


@pytest.mark.slow
def test_the_hanger_is_checked(examples):
    result = solve(examples / "hanger" / "hanger.rel", target_cov=0.03)
    assert_hits(result, hanger_by_quadrature(12))
    assert result.requirements[0]["verdict"] == "not_met" and result.prior["pf"] > 0


@pytest.mark.slow
def test_the_hanger_is_designed(examples):
    result = reldsl.compile(examples / "hanger" / "hanger.rel").design()
    assert_hits(result, hanger_by_quadrature(result.design["A"]["value"]))
    assert hanger_by_quadrature(result.design["A"]["value"]) == pytest.approx(ndtr(-3.8), rel=0.06)
    assert result.met_until[0]["at"] == 50 and result.over["cumulative"][-1] == result.pf


@pytest.mark.slow
def test_waves_and_measured_data(examples):
    for path in (examples / "waves" / "waves.rel", examples / "measured" / "tie.rel"):
        assert_agree(solve(path), solve(path, method="subset"))


@pytest.mark.slow
def test_python_api(examples):
    printed = run_script(examples / "python_api" / "column.py")
    sweep = [float(pf) for pf in re.findall(r"pf = (\S+)", printed)]
    assert "converged" in printed
    assert len(sweep) == 3 and sweep == sorted(sweep)
