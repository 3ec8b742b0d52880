"""The two frame examples with their own settings, against sampling on the same model."""

from pathlib import Path

import reldsl
from reldsl.results.report.text import interval_text, probability

EXAMPLES = Path(__file__).parents[1] / "examples"


def main() -> None:
    print("| Example | Method | pf | 95 % interval | Calls | Converged | Seconds |")
    for name, methods in (("shear_frame", ["ktimser", "ak_pdemi"]), ("plane_frame", ["rasa"])):
        model = reldsl.compile(EXAMPLES / name / f"{name}.rel")
        for method in ["importance", *methods]:
            keys = {"target_cov": 0.015} if method == "importance" else {}
            result = model.solve(method=method, cache=False, **keys)
            print(
                f"| {name} | {method} | {probability(result.pf)} | {interval_text(result.to_dict())} "
                f"| {result.calls:,} | {'yes' if result.converged else 'no'} | {result.seconds:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
