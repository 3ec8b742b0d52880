"""Each paper's figure beside its method as published, and our enhanced variant in its own columns.

Name rows as ENGINE/PROBLEM, or an engine alone for all of its rows.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from benchmarks import study
from benchmarks.black_box import trial

# The paper's calls and error, where it has this problem.
PAPERS = {
    "ak_mcs/four_branch": "126 | 0.7 %",
    "cfak_mcs/four_branch": "95 | 0.1 %",
    "cfak_mcs/two_branch:k=3.9": "31 | 0.1 %",
    "cfak_mcs/two_component": "82 | 1.5 %",
    "cfak_mcs/oscillator_rare": "41 | 0.3 %",
    "cfak_mcs/truss:v_max=0.14": "102 | 0.3 %",
    "rasa/tube": "318 | 1.5 %",
    "rasa/truss_30": "1,536 | 1.1 %",
    "ak_pdem/four_branch:a=3.5,b=7.5": "29 | 28 %",
    "ak_pdemi/four_branch:a=3.5,b=7.5": "61 | 3.0 %",
    "ktimser/four_branch": "41 | 0.2 %",
    "ktimser/four_branch:b=7": "35 | 0.1 %",
    "ktimser/truss": "62 | 0.2 %",
    "agpc_is/piecewise": "42 | 1.4 %",
    **{f"{method}/four_branch+turned": " | " for method in ("ak_mcs", "cfak_mcs", "ktimser")},
    "ak_pdemi/four_branch:a=3.5,b=7.5+turned": " | ",
}


def medians(trials: Sequence[study.Trial]) -> str:
    calls, error = np.median([(t.calls, abs(t.error)) for t in trials], axis=0)
    covered, converged = np.sum([(t.is_covered, t.converged) for t in trials], axis=0)
    learning = np.median([t.runs_by.get("learning", 0) for t in trials])
    met, seconds = sum(t.is_rule_met for t in trials), np.median([t.seconds for t in trials])
    counts = f"{covered} | {converged} | {met}"
    return f"{calls:,.0f} | {learning:,.0f} | {100 * error:.1f} % | {counts} | {seconds:.0f}"


def main() -> None:
    options = study.arguments(__doc__, seeds=10).parse_args()
    names = [n for n in options.names if "/" in n]
    names += [n for n in PAPERS if not options.names or n.partition("/")[0] in options.names]
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tasks = [
        (*name.split("/"), seed, {"variant": variant, **options.solver})
        for name in names
        for variant in ("published", "enhanced")
        for seed in seeds
    ]
    trials = iter(study.run_all(trial, tasks, options.jobs))
    columns = "calls | by learning | error | covered | converged | rule met | seconds"
    print(f"| Problem | Paper's calls | error | Published: {columns} | Enhanced: {columns} |")
    for name in names:
        published, enhanced = (medians(list(islice(trials, len(seeds)))) for _ in range(2))
        print(f"| {name} | {PAPERS.get(name, ' | ')} | {published} | {enhanced} |", flush=True)


if __name__ == "__main__":
    main()
