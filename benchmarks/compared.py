"""Sets two checkouts, or two forms of a model, side by side on the same problems and seeds.

`run FILE SUITE...` adds the solves that FILE lacks, with the package of the current folder.
`show FILE [FILE]` sums them up. A suite is one of `SUITES`, or SUITE/PROBLEM, and may have a change:

+observed  an observation that says nothing
+axis      the limit state runs along an axis of one point; with +curves, of three
+required  a requirement that the true β misses by 0.15
+labels    the simulator says only pass or fail
+refusing  the simulator gives no value beyond 6.5 standard deviations
+measured, +proved, +aside  a reading of the output, a proof load, or a reading for another limit state
+twin, +unrelated, +lacking, +flawed, +gradient  as in `benchmarks.aids`
"""

import json
import re
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from scipy.special import ndtri

import reldsl
from benchmarks import (
    black_box,
    conjugate,
    distributions,
    existing,
    generator,
    mixed,
    problems,
    study,
)
from benchmarks.aids import aided, true_pf
from benchmarks.parts import PARTS, watched, without
from benchmarks.physical.cases import cases

_MOST_CALLS = 300
# A converged result is wrong if it is further off than this, and its interval misses.
_NEAR = 0.1
# Made-up problems stand for themselves, so these suites take so many of them for each seed.
_MADE_UP = {"generated": 5, "updated": 2, "conjugate": 10, "mixed": 10}
_FIRST_MADE_UP = 1000
# In β, and in standard deviations.
_MISSED_BY, _REFUSED_BEYOND = 0.15, 6.5
# Formulas that a simulator hides, and those that stay as they are.
_HIDDEN = {
    "awkward": problems.awkward,
    "traps": problems.traps,
    "published": problems.published,
    "discrete": distributions.cases,
}
_FORMULAS = {"hard": problems.hard, "existing": existing.cases}
SUITES = *_HIDDEN, *_FORMULAS, *_MADE_UP, "physical", "tuning", "twinned"


def _changed(text: str, change: str, pf: float) -> str:
    if change == "observed":
        name, size = re.findall(r"^\s*(\w+)(\[\w+\])? *~", text, re.M)[0]
        return f"{text}\nobserve 0 ~ Normal(mean = {name}{'[1]' * bool(size)}, std = 1e12)"
    if change in ("axis", "curves"):
        axis = "const t = [0]\n" if change == "axis" else "const t = [-2, -1, 0]\n"
        return axis + re.sub(r"(limit .*<= )0$", r"\g<1>0.2 * t over t", text, flags=re.M)
    return text + f"\nrequire beta >= {_MISSED_BY - ndtri(pf)}" * (change == "required")


def _with_evidence(case: problems.Case, change: str) -> tuple[reldsl.Model, float]:
    """Its pf is sampled to 0.3 % on the formula."""
    problem = case.model()._compiled.problem
    margins = problem.formula(
        np.random.default_rng(0).standard_normal((20_000, problem.vector.dimension))
    )
    proof, reading = np.quantile(margins, [0.01, 0.2]).tolist()
    spread, load = float(margins.std()), "L ~ Normal(mean = 0, std = 1)"
    lines = {
        "measured": f"observe {reading} ~ Normal(mean = margin0, std = {spread})\n"
        "limit g fails when margin0 <= 0",
        "proved": f"{load}\nobserve margin0 >= {proof}\nlimit g fails when margin0 <= {spread / 2} * L",
        "aside": f"{load}\nobserve {reading} ~ Normal(mean = margin0, std = {spread / 3})\nlimit g fails when "
        + ("R[1] + L <= 4.5" if "R[" in case.text else "x[1] + L >= 4.5"),
    }[change]
    formula = re.sub(r"limit g fails when (.*) <= 0\n", rf"let margin0 = \1\n{lines}", case.text)
    with _compiling(lambda text: text[: text.index("limit ")] + lines):
        model = black_box.hidden(case)
    return model, reldsl.compile(formula).solve(target_cov=0.003).pf


def _compiling(changed: Callable[[str], str]) -> AbstractContextManager[Any]:
    """Changes the text of each model that is given a simulator."""
    compile_ = reldsl.compile
    return mock.patch.object(
        reldsl, "compile", lambda text, **keys: compile_(changed(text) if keys else text, **keys)
    )


def _problem(suite: str, name: str, change: str) -> tuple[Callable[[], reldsl.Model], float]:
    """What compiles its model, and its pf."""
    if suite in _HIDDEN:
        case, reach = _HIDDEN[suite]()[name], _REFUSED_BEYOND if change == "refusing" else np.inf
        return partial(black_box.hidden, case, sign_only=change == "labels", reach=reach), case.pf
    if suite in ("updated", "conjugate"):
        kinds = conjugate.FORMULAS if suite == "conjugate" else [conjugate.simulated]
        made = kinds[int(name) % len(kinds)](np.random.default_rng(int(name)))
        return lambda: reldsl.compile(made.text, simulators=made.simulators), made.pf
    if suite == "generated":
        return (problem := generator.generate(int(name))).model, problem.pf
    case = _FORMULAS.get(suite, cases)()[name]
    return case.model, case.pf


def _model(suite: str, name: str, change: str) -> tuple[reldsl.Model, float]:
    if change in ("measured", "proved", "aside"):
        return _with_evidence(_HIDDEN[suite]()[name], change)
    compiled, pf = _problem(suite, name, change)
    with _compiling(partial(_changed, change=change, pf=pf)), aided(change, name, pf):
        return compiled(), true_pf(change, pf)


def solved(
    entry: str, name: str, seed: int, part: str | None, solver: dict[str, Any]
) -> dict[str, Any]:
    suite, _, change = entry.partition("+")
    # Its reference is sampled with every part, and takes none of its time.
    model, pf = (None, 0.0) if suite == "mixed" else _model(suite, name, change)
    started = time.process_time()
    with without(part), watched() as acted:
        if model is None:
            problem = mixed.Mixed(int(name))
            problem.solver["seed"] = seed
            with aided(change):
                made = problem.results()
            pairs = [(own, own.values.get("w", problem.start * problem.is_varied)) for own in made]
            results = [(own, problem.curve(w)[-1]) for own, w in pairs]
            claims = [claim for own, w in pairs for claim in mixed.claims_of(problem, own, w)]
        else:
            keys = {} if suite in ("conjugate", *_FORMULAS) else {"max_calls": _MOST_CALLS}
            results = [(result := model.solve(seed=seed, cache=False, **keys | solver), pf)]
            is_wrong = change == "required" and result.requirements[0]["verdict"] == "met"
            claims = [("met", not is_wrong)]
    return {
        "key": [entry, name, seed],
        "trials": [vars(study.Trial.of(*own)) | {"is_covered": _holds(*own)} for own in results],
        "false_claims": [kind for kind, is_right in claims if not is_right],
        "acted": sorted(acted),
        "seconds": time.process_time() - started,
    }


def _holds(result: reldsl.Result, pf: float) -> bool:
    low, high = result.interval or (0.0, 1.0)
    return bool(low <= pf <= high)


def _keys(entry: str, seeds: range) -> list[tuple[str, str, int]]:
    place, plus, change = entry.partition("+")
    suite, _, name = place.partition("/")
    entry = suite + plus + change
    if name:
        return [(entry, name, seed) for seed in seeds]
    if count := _MADE_UP.get(suite):
        numbers = range(_FIRST_MADE_UP + count * seeds.start, _FIRST_MADE_UP + count * seeds.stop)
        return [(entry, str(number), number) for number in numbers]
    half = "held_out" if suite == "physical" else suite
    names = [own.name for own in cases().values() if own.half == half]
    names = names or (_HIDDEN | _FORMULAS)[suite]()
    return [(entry, name, seed) for seed in seeds for name in names]


def _read(path: Path) -> dict[tuple[Any, ...], dict[str, Any]]:
    lines = path.read_text("utf-8").splitlines() if path.exists() else []
    return {tuple(own["key"]): own for own in map(json.loads, lines)}


def _summary(solves: list[dict[str, Any]]) -> str:
    trials = [study.Trial(**own) for solve in solves for own in solve["trials"]]
    calls = [max(own.calls, 1) for own in trials]
    wrong = sum(own.converged and abs(own.error) > _NEAR and not own.is_covered for own in trials)
    verdicts = sum(kind.endswith("met") for own in solves for kind in own["false_claims"])
    return (
        f"| {len(trials)} | {np.median(calls):,.0f} | {np.exp(np.log(calls).mean()):,.0f} "
        f"| {100 * np.median([abs(own.error) for own in trials]):.1f} % "
        f"| {' / '.join(str(sum(abs(t.error) <= part for t in trials)) for part in (0.15, 0.3))} "
        f"| {np.median([own.width for own in trials]):.2f} "
        f"| {sum(own.is_covered for own in trials)} | {sum(own.converged for own in trials)} "
        f"| {wrong} | {verdicts} | {np.mean([own['seconds'] for own in solves]):.1f} |"
    )


def show(paths: list[Path], is_by_problem: bool) -> None:
    """Of the solves that all the files have."""
    files, groups = [_read(path) for path in paths], defaultdict(list)
    for key in sorted(set.intersection(*map(set, files))):
        groups[" ".join(key[1::-1]) if is_by_problem else key[0]].append(key)
    print(
        "| Suite | File | Results | Median calls | Geometric mean | Error | Within 15 / 30 % "
        "| Top / bottom | Covered | Converged | Converged and wrong | Wrong verdicts | Seconds |"
    )
    for group in sorted(groups):
        for path, solves in zip(paths, files, strict=True):
            print(f"| {group} | {path.stem} {_summary([solves[key] for key in groups[group]])}")


def main() -> None:
    parser = study.arguments(__doc__, seeds=10)
    parser.add_argument("--each", action="store_true", help="show a line for each problem")
    parser.add_argument("--without", choices=PARTS, help="take this part out of the learner")
    parser.add_argument(
        "--acted-in", type=Path, help="only the solves of this file in which it acted"
    )
    options = parser.parse_args()
    action, path, *others = options.names
    if action == "show":
        return show([*map(Path, [path, *others])], options.each)
    seeds, done = range(options.first_seed, options.first_seed + options.seeds), _read(Path(path))
    keys = [key for entry in others for key in _keys(entry, seeds) if key not in done]
    if options.acted_in:
        usual = _read(options.acted_in)
        keys = [key for key in keys if options.without in usual.get(key, {}).get("acted", ())]
    with ProcessPoolExecutor(options.jobs) as pool:
        tasks = {pool.submit(solved, *key, options.without, options.solver): key for key in keys}
        for task in as_completed(tasks):
            if task.exception():
                print(tasks[task], f"{task.exception()!r:.300}", flush=True)
                continue
            with Path(path).open("a", encoding="utf-8") as file:
                print(json.dumps(task.result(), default=float), file=file)
    return None


if __name__ == "__main__":
    main()
