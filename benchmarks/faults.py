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
    "sampler": "methods/test_estimators.py sampling solving/test_status.py methods/test_sampling_engines.py",
    "guard": "learning/test_checks.py learning/test_updating_parts.py learning/test_updating.py claims",
    "audit": "learning/test_checks.py learning/test_updating_parts.py learning/test_audit.py",
    "pick": "learning/test_updating_parts.py methods/test_recipes.py",
    "verdict": "solving/test_status.py learning/test_checks.py learning/test_updating_parts.py "
    "learning/test_evidence.py solving/test_limit_states.py solving/test_verdicts.py claims",
    "design": "studies claims/test_claims_of_a_design.py",
}


class Fault(NamedTuple):
    part: str
    in_words: str
    file: str
    right: str
    wrong: str


_IMPORTANCE, _UPDATING = "methods/importance.py", "methods/updating/"
_GUARD, _AUDIT, _VERDICT = (f"learning/checks/{name}.py" for name in ("guard", "audit", "verdict"))
_DESIGN = "studies/design/"
# fmt: off
FAULTS = [
    Fault("sampler", "weights 3 % too large", _IMPORTANCE,
          "Sample(points, mixture.weights(points))", "Sample(points, 1.03 * mixture.weights(points))"),
    Fault("sampler", "half the true c.o.v.", "sampling/sample.py",
          "np.sqrt(max(self.squares", "0.5 * np.sqrt(max(self.squares"),
    Fault("sampler", "80 % intervals", "sampling/sample.py", "1e6), 0.975)", "1e6), 0.9)"),
    Fault("sampler", "no new region for a heavy point", _IMPORTANCE,
          "return self._explorer.cover(failures.points[heaviest])", "return False"),
    Fault("sampler", "the likelihood at half its weight", _UPDATING + "tally.py",
          "self.log_ratios + self.states.log_support", "self.log_ratios + self.states.log_support / 2"),
    Fault("guard", "a reach for regions of half of pf", "learning/checks/planes.py",
          "min(_SHARE * target_cov, _LARGEST_SHARE)", "0.5"),
    Fault("guard", "three times as many planes untested", "learning/checks/planes.py",
          "_UNTESTED = 0.04", "_UNTESTED = 0.12"),
    Fault("guard", "no confirmations", _GUARD, "self._target_cov), _CONFIRMATIONS)", "self._target_cov), 1)"),
    Fault("guard", "no fillers", _GUARD, "{True: 12, False: 60}", "{True: 0, False: 0}"),
    Fault("guard", "no confirmations with evidence", _UPDATING + "guard.py",
          "(drawn, _CONFIRMATIONS))", "(drawn, 0))"),
    Fault("audit", "no correction of pf", "learning/checks/audit_rounds.py",
          "weights[rows] / odds[rows],", "0 * weights[rows],"),
    Fault("audit", "converges on 20 draws", _AUDIT, "= 2 * FEWEST_AUDITED", "= FEWEST_AUDITED"),
    Fault("audit", "converges without the guard", _AUDIT,
          "if isinstance(wanted := self._guard.check(belief), Request):\n                    return",
          "if False:\n                    return"),
    Fault("audit", "a contradicted surrogate may stop", _AUDIT,
          "return low - slack <= population.expected <= high + slack", "return True"),
    Fault("audit", "its sign flipped with evidence", _UPDATING + "audit.py",
          "return pf + (parts", "return pf - (parts"),
    Fault("pick", "at random with evidence", _UPDATING + "surrogate_error.py",
          "best = int(scores.argmax())", "best = int(self._rng.integers(count))"),
    Fault("verdict", "met by pf and not by its interval", "estimates/verdicts.py",
          "if high <= requirement.pf", "if estimate.pf <= requirement.pf"),
    Fault("verdict", "no allowance for repeated looks", "estimates/verdicts.py",
          "STRETCH = 1.7", "STRETCH = 1.0"),
    Fault("verdict", "met without runs in the band", _VERDICT,
          "if missing := self._band.missing(belief, target):", "if missing := 0:"),
    Fault("verdict", "not met on the surrogate's word", _VERDICT,
          "(low := self._bets.lower_bound(belief)) <= max(exceeded)", "False"),
    Fault("verdict", "no caution with evidence", _UPDATING + "steering.py",
          "cautious(follower.final(tolerances.target, self._unseen))",
          "follower.final(tolerances.target, self._unseen)"),
    Fault("verdict", "an engine taken at its word", "solving/claims.py",
          "if not self._has_reached_its_goal(margin, estimate):", "if False:"),
    Fault("verdict", "a far limit state trusted", "solving/side_targets.py",
          "_EXTRAPOLATION = 0.25", "_EXTRAPOLATION = 0.0"),
    Fault("design", "ends on a trial that is not met", _DESIGN + "state.py",
          "return trial.is_met and (trial.is_checked", "return (trial.is_checked"),
    Fault("design", "an estimate carried to unguarded inputs", _DESIGN + "search.py",
          "bool(is_guarded and is_short", "bool(is_short"),
    Fault("design", "the whole range judged by its ends", _DESIGN + "next_trial.py",
          "if inside is not None:", "if False:"),
    Fault("design", "half the interval", _DESIGN + "design.py", "_CAUTION = 1.25", "_CAUTION = 0.6"),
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
