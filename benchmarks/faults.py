"""Puts faults into a copy of the package, one at a time, and shows which test notices each.

Name faults by their numbers to try those alone. A fault that no test notices needs a test.
"""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]
# The tests of each part, the quickest and sharpest first.
TESTS = {
    "sampler": "methods/test_estimators.py sampling solving/test_status.py methods/test_lost_runs.py "
    "methods/test_sampling_engines.py",
    "guard": "learning/test_checks.py learning/test_updating_parts.py learning/test_updating.py",
    "audit": "learning/test_checks.py learning/test_updating_parts.py learning/test_updating.py",
    "pick": "learning/test_updating_parts.py methods/test_recipes.py",
    "verdict": "solving/test_status.py learning/test_checks.py learning/test_updating_parts.py "
    "learning/test_verdict_runs.py solving/test_limit_states.py solving/test_verdicts.py "
    "claims/test_evidence_for_a_verdict.py",
    "probe": "learning/test_checks.py learning/test_updating_parts.py claims/test_evidence_for_a_verdict.py",
    "aid": "methods/test_own_gradients.py learning/test_approximations.py",
    "value": "solving/test_shown_values.py learning/test_values.py learning/test_updating_parts.py "
    "simulators/test_table_of_runs.py language/test_tolerance_bounds.py",
    "speed": "distributions/test_score_tables.py sampling/test_machine.py support/test_sharing.py "
    "surrogates/test_surrogates.py sampling/test_kernels.py distributions/test_forms.py",
    "case": "studies/test_cases.py studies/test_designs_of_cases.py simulators/test_load_cases.py "
    "files/test_case_tables.py",
    "terms": "methods/test_many_terms.py",
    "design": "studies claims/test_claims_of_a_design.py solving/test_observations.py",
}


class Fault(NamedTuple):
    part: str
    in_words: str
    file: str
    right: str
    wrong: str


_SAMPLER, _SUMS, _ROUNDS = (
    "integration/sampler.py",
    "integration/sums.py",
    "learning/checks/audit_rounds.py",
)
_GUARD, _AUDIT, _VERDICT = (f"learning/checks/{name}.py" for name in ("guard", "audit", "verdict"))
_DESIGN = "studies/design/"
# fmt: off
FAULTS = [
    Fault("sampler", "weights 3 % too large", _SUMS,
          "mixture.log_weights(points)", "mixture.log_weights(points) + 0.03"),
    Fault("sampler", "half the true c.o.v.", "sampling/sample.py",
          "np.sqrt(max(self.squares", "0.5 * np.sqrt(max(self.squares"),
    Fault("sampler", "80 % intervals", "sampling/sample.py", "1e6), 0.975)", "1e6), 0.9)"),
    Fault("sampler", "no new region for a heavy point", _SAMPLER,
          "self._survey.cover(heaviest, must_fail)", "False"),
    Fault("sampler", "the likelihood at half its weight", _SUMS,
          "self.log_ratios + self.states.log_support", "self.log_ratios + self.states.log_support / 2"),
    Fault("guard", "a reach for regions of half of pf", "learning/checks/planes.py",
          "min(_SHARE * target_cov, _LARGEST_SHARE)", "0.5"),
    Fault("guard", "three times as many planes untested", "learning/checks/planes.py",
          "_UNTESTED = 0.04", "_UNTESTED = 0.12"),
    Fault("guard", "no confirmations", _GUARD, "self._target_cov), confirmations)", "self._target_cov), 1)"),
    Fault("guard", "no fillers", _GUARD, "{True: 12, False: 60}", "{True: 0, False: 0}"),
    Fault("guard", "of the prior, whatever the evidence", "learning/frame.py",
          "return PosteriorFrame(fit, self.columns)", "return self"),
    Fault("guard", "a run tells of no other point", "learning/checks/preimages.py",
          "_STEPS, _LONGEST, _DIFFERENCE = 12, 3.0, 1e-5", "_STEPS, _LONGEST, _DIFFERENCE = 12, 1e-9, 1e-5"),
    Fault("audit", "no correction of pf", "learning/checks/audit_rounds.py",
          "weights[rows] / odds[rows],", "0 * weights[rows],"),
    Fault("audit", "converges on 20 draws", _AUDIT, "= 2 * FEWEST_AUDITED", "= FEWEST_AUDITED"),
    Fault("audit", "converges without the guard", _AUDIT,
          "if isinstance(wanted := consult(self._guards, belief)[1], Request):\n                    return",
          "if False:\n                    return"),
    Fault("audit", "a contradicted surrogate may stop", _AUDIT,
          "return low - slack <= population.expected <= high + slack", "return True"),
    Fault("audit", "a run keeps its foretold weight", _ROUNDS, "np.where(np.isnan(logs),", "np.where(True,"),
    Fault("audit", "no denominator", _ROUNDS,
          "totals = 1 + (weights - draws.weights)", "totals = 1 + 0 * weights"),
    Fault("pick", "at random with joint draws", "learning/joint_draws.py",
          "scores = np.array(errors) /", "scores = np.array(errors)[:, ::-1] /"),
    Fault("pick", "half the error of joint draws", "learning/joint_draws.py",
          "shifts = effects.sum(axis=2) /", "shifts = effects.sum(axis=2) / 2 /"),
    Fault("pick", "pf may drift", "learning/tracker.py",
          "self._fits[:-1] if self._must_stand_still else []", "[]"),
    Fault("pick", "no run tests the evidence", "learning/belief.py", ", self.of_outputs]", "]"),
    Fault("verdict", "met by pf and not by its interval", "estimates/verdicts.py",
          "if high <= requirement.pf", "if estimate.pf <= requirement.pf"),
    Fault("verdict", "no allowance for repeated looks", "estimates/verdicts.py",
          "STRETCH = 1.7", "STRETCH = 1.0"),
    Fault("verdict", "met without runs in the band", _VERDICT,
          "if missing := self._band.missing(belief, target):", "if missing := 0:"),
    Fault("verdict", "not met on the surrogate's word", _VERDICT,
          "(low := self._bets.lower_bound(belief)) <= max(exceeded)", "False"),
    Fault("verdict", "the band of the prior", _VERDICT, "if not has_evidence:", "if True:"),
    Fault("verdict", "an engine taken at its word", "solving/claims.py",
          "if not self._has_reached_its_goal(margin, estimate):", "if False:"),
    Fault("verdict", "a far limit state trusted", "estimates/estimate.py",
          "_EXTRAPOLATION = 0.25", "_EXTRAPOLATION = 0.0"),
    Fault("design", "ends on a trial that is not met", _DESIGN + "state.py",
          "return trial.is_met and (trial.is_checked", "return (trial.is_checked"),
    Fault("design", "an estimate carried to unguarded inputs", _DESIGN + "search.py",
          "bool(is_guarded and is_short", "bool(is_short"),
    Fault("design", "the whole range judged by its ends", _DESIGN + "next_trial.py",
          "nearest.x[0])) is not None:", "if False:"),
    Fault("design", "half the interval", _DESIGN + "design.py", "_CAUTION = 1.25", "_CAUTION = 0.6"),
    Fault("sampler", "converges on a handful of failures", _SAMPLER,
          "has_reached(responses, estimate, target) and self._is_even(sums)", "estimate.meets(target)"),
    Fault("sampler", "lost runs leave the interval alone", "estimates/lost_runs.py",
          "min(1.0, estimate.interval[1] + bound)", "estimate.interval[1]"),
    Fault("guard", "no flanks", _GUARD, "_FLANK_RUNS = 2", "_FLANK_RUNS = 0"),
    Fault("guard", "a lost probe counts as made", _GUARD, "runs = runs[~runs.is_lost]", "pass"),
    Fault("guard", "never before pf is precise", _GUARD, "surrogate_cov < ROUGH_COV", "surrogate_cov < 0"),
    Fault("audit", "noise does not call for it", "learning/belief.py",
          "self.is_rough or self.model.needs_audit", "self.model.needs_audit"),
    Fault("verdict", "no room for the unseen under an audit", _VERDICT,
          "high + UNSEEN_PART * min(kept, default=0.0)", "high"),
    Fault("verdict", "met under an audit without the guard", _VERDICT,
          "self._guarded(belief, min(kept)) if kept else None", "None"),
    Fault("verdict", "an unfinished interval not widened", "estimates/estimate.py",
          "(0.5, 1.1, 2.0)", "(0.0, 1.0, 1.0)"),
    Fault("design", "a carried estimate keeps its pf", _DESIGN + "case_trials.py",
          "min(estimate.pf * ratio, 1.0)", "estimate.pf"),
    Fault("design", "any trial that is met will do", _DESIGN + "state.py",
          "_GROWTH = 2.5, 0.5", "_GROWTH = 25, 0.5"),
    Fault("sampler", "Monte Carlo converges on one failure", "methods/monte_carlo.py",
          "_FEWEST_FAILURES = 10", "_FEWEST_FAILURES = 1"),
    Fault("sampler", "a ratio's error without its numerator's", "estimates/along.py",
          "hit[1] * q**2 + missed[1] * p**2", "missed[1] * p**2"),
    Fault("guard", "probes only opposite the failures", "learning/checks/planes.py",
          "return mean > -_SURE * std", "return mean > 0.9 * reach"),
    Fault("audit", "half its interval", _AUDIT, "        audited.interval,\n        failures",
          "        tuple((audited.pf + end) / 2 for end in audited.interval),\n        failures"),
    Fault("verdict", "met before the boundary was tried", _VERDICT,
          "if not _has_tried_its_boundary(belief, target):", "if False:"),
    Fault("verdict", "met when cut short before the guard", "learning/checks/interim.py",
          "if not (is_unguarded or is_unbounded):", "if not is_unbounded:"),
    Fault("design", "an unfinished search is converged", _DESIGN + "design.py",
          "Status.NO_DESIGN if is_own else result._status", "result._status"),
    Fault("design", "a scout is the design", _DESIGN + "search.py",
          "isinstance(answer, LastTrial) and answer.trial.is_checked", "isinstance(answer, LastTrial)"),
    Fault("probe", "no dip is followed", _GUARD, "if self._sees_values and not len(wanted):", "if False:"),
    Fault("probe", "no far run is followed", "learning/checks/standard.py", "far_runs.follow_up,", ""),
    Fault("probe", "no runs at the edge of crashes", "learning/checks/discontinuities.py",
          "if not crashes.any() or", "if True or"),
    Fault("probe", "no test of noise", "learning/checks/standard.py",
          "edges.check, noise.check]", "edges.check]"),
    Fault("design", "blind to evidence that it moves", _DESIGN + "local_models.py",
          "self.evidence(x) if self.evidence else 0.0", "0.0"),
    Fault("verdict", "met by a fit to plateaus", _VERDICT,
          "if model and any(fit.is_mostly_flat for fit in model.fits):", "if False:"),
    Fault("verdict", "met without the guard", _VERDICT,
          "if (wanted := self._guarded(belief, target)) is not None:", "if False:"),
    Fault("probe", "a bisection counts as a follow-up", "learning/checks/far_runs.py",
          "[] if belief.has_curves else [suspect]", "[]"),
    Fault("aid", "any gradient is taken", "responses/gradients.py", "_TOLERANCE = 0.06", "_TOLERANCE = 1e9"),
    Fault("aid", "an approximation always guides", "learning/models/aided.py",
          "_HANDICAP = 2.0", "_HANDICAP = -1e9"),
    Fault("aid", "a twin's fit is taken for the twin", "learning/tracker.py",
          "self._cheap_runs.correct(population)", "pass"),
    Fault("value", "a tenth of the sampling error", "integration/measuring.py",
          "stdtrit(count - 1, 0.975)", "0.1 * stdtrit(count - 1, 0.975)"),
    Fault("value", "no search of the tails", "integration/measuring.py",
          "Effort(4096, 400, 12)", "Effort(4096, 400, 0)"),
    Fault("value", "first-order and total indices swapped", "integration/indices.py",
          "(kept - b, a - swapped)", "(a - swapped, kept - b)"),
    Fault("value", "observed variables in groups of their own", "integration/indices.py",
          "for own in evidence.measurements]", "for own in ()]"),
    Fault("value", "no far probes", "learning/checks/values.py",
          "Request.by(Chooser.GUARD, probes, True) + fillers", "fillers"),
    Fault("value", "no tests about outliers", "learning/checks/outliers.py",
          "self._rounds_due <= 0 or", "True or"),
    Fault("value", "met before the guard has passed", "estimates/verdicts.py",
          "spare.is_guarded and holds", "holds"),
    Fault("value", "a surrogate's errors drawn without their correlation", "learning/models/composed.py",
          "explained = squared_norms(loadings)", "explained = squared_norms(loadings := 0 * loadings)"),
    Fault("value", "a tolerance bound on the wrong side", "language/compiler/declared_statistics.py",
          "score.detail < 0, 1 - level.detail", "score.detail > 0, 1 - level.detail"),
    Fault("speed", "a table that is never checked", "distributions/score_tables.py",
          "misses < TOLERANCE / 2 * sizes", "misses < 1e-3 * sizes"),
    Fault("speed", "a simulator's inputs from tables", "problem/random_vector.py",
          "not exact and is_many", "is_many"),
    Fault("speed", "the machine's min hides an undefined value", "sampling/machine.py",
          "(a[i] < b[i]) | (a[i] != a[i])", "(a[i] < b[i])"),
    Fault("speed", "the machine ignores ties", "problem/bytecode.py",
          "if may_tie else total", "if False else total"),
    Fault("speed", "points that the machine leaves are not computed", "methods/monte_carlo.py",
          "margin[places] = margin_of(points_at(places))", "margin[places] = 1.0"),
    Fault("speed", "a helper's error is dropped", "support/threads.py",
          "        helper.result()", "        results = dict.fromkeys(range(len(work))) | results"),
    Fault("speed", "a surprise wakes no rival", "surrogates/selection.py",
          "Rests(self._trials) if review else", "Rests(self._trials) if False else"),
    Fault("speed", "a point on two planes that is short of a third", "sampling/polyhedra.py",
          "(misses <= _ROUNDING * depths[:, None])", "(misses < np.inf)"),
    Fault("terms", "the last group of terms is left out", "first_order/groups.py",
          "for first in range(groups):", "for first in range(max(groups - 1, 1)):"),
    Fault("terms", "a group's planes are put down to the first places", "first_order/stations.py",
          "np.array(rows)[owners]", "owners"),
    Fault("case", "met if the worst case that was solved is", "studies/ranking.py",
          'worst_of(r["verdict"] for r in own).value', 'own[0]["verdict"]'),
    Fault("case", "the worst is the highest pf, whatever its target", "studies/ranking.py",
          "math.inf if result._spare is None else result._spare", "0.0"),
    Fault("case", "a column keeps its own unit", "files/cases.py",
          "Conversion() if stated is None else", "Conversion() if True else"),
    Fault("case", "a shared design for the first case alone", "studies/cases.py",
          "if not short or is_halted", "if True or is_halted"),
    Fault("case", "the cost of the governing cases alone", _DESIGN + "space.py",
          "for own in self._others]", "for own in ()]"),
    Fault("case", "no look between scouts whose β differ widely", _DESIGN + "expected_cost.py",
          "pair[0]) if bound < least]", "pair[0]) if False]"),
    Fault("case", "no look amid the cheap part of a wide range", _DESIGN + "expected_cost.py",
          "if widths.min() <= 1 / 2 and (found", "if False and (found"),
    Fault("case", "no look at the designs of the same price", _DESIGN + "expected_cost.py",
          "if self._dimension > 1 and not self._has_many_cases:", "if False:"),
    Fault("case", "a step's target on the cumulative pf", "estimates/verdicts.py",
          "worst_step(estimate) if requirement.is_stepwise else estimate", "estimate"),
    Fault("case", "load cases count as one run", "solving/driver.py",
          "runs = problem.runs_a_point", "runs = 1"),
]
# fmt: on


def noticed_by(fault: Fault) -> str:
    """The first test that fails with this fault; empty if none does."""
    with tempfile.TemporaryDirectory() as folder:
        unwanted = shutil.ignore_patterns(".*", "node_modules")
        copy = Path(shutil.copytree(ROOT, Path(folder, "copy"), ignore=unwanted))
        path = copy / "reldsl" / fault.file
        path.write_text(path.read_text("utf-8").replace(fault.right, fault.wrong), "utf-8")
        tests = [f"tests/{name}" for name in TESTS[fault.part].split()]
        done = subprocess.run(
            [sys.executable, "-m", "pytest", "-x", "-q", "--tb=no", *tests],
            cwd=copy,
            env={**os.environ, "PYTHONPATH": str(copy)},
            capture_output=True,
            encoding="utf-8",
        )
    failed = re.search(r"^FAILED \S+?::(\w+)", done.stdout, re.M)
    if done.returncode and not failed:
        raise RuntimeError(f"the tests did not run with '{fault.in_words}':\n{done.stdout}")
    return failed[1] if failed else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    numbers, missed = options.numbers or range(1, len(FAULTS) + 1), 0
    faults = [FAULTS[number - 1] for number in numbers]
    with ThreadPoolExecutor(options.jobs) as pool:
        for number, fault, test in zip(numbers, faults, pool.map(noticed_by, faults), strict=True):
            missed += not test
            print(f"| {number} | {fault.part} | {fault.in_words} | {test or 'NONE'} |", flush=True)
    sys.exit(missed)


if __name__ == "__main__":
    main()
