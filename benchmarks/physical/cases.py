"""The models, in their two halves, and their references."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import reldsl
from benchmarks.physical.numerics import losing

FOLDER = Path(__file__).parent
REFERENCES = FOLDER / "references.json"
HALVES = ("tuning", "held_out", "twinned")
USUAL_LOSS = 0.05
_PYTHON = re.compile(r'python = "(.*)"')


@dataclass(frozen=True)
class Physical:
    name: str
    half: str
    text: str

    @property
    def pf(self) -> float:
        return json.loads(REFERENCES.read_text("utf-8"))[self.name]["pf"]

    @property
    def solver(self) -> Callable[..., Any]:
        return resolve_name(_PYTHON.findall(self.text)[0])

    def model(self, lost: float | None = None) -> reldsl.Model:
        """It loses this share of its runs at random; by default, some if its model says so."""
        if lost is None:
            lost = USUAL_LOSS * ("on_error = unknown" in self.text)
        return self.bound(losing(self.solver, lost), is_unknown=lost > 0)

    def bound(
        self, solver: Callable[..., Any], vectorized: bool = True, is_unknown: bool = False
    ) -> reldsl.Model:
        """With a function in place of the named one, so that it runs in this process."""
        text = _PYTHON.sub("", self.text).replace(
            "vectorized = true", f"vectorized = {vectorized}".lower()
        )
        if is_unknown and "on_error" not in text:
            text = text.replace("vectorized", "on_error = unknown, vectorized")
        return reldsl.compile(text, simulators={"solver_run": solver})


def cases() -> dict[str, Physical]:
    paths = [path for half in HALVES for path in sorted((FOLDER / "models" / half).glob("*.rel"))]
    return {p.stem: Physical(p.stem, p.parent.name, p.read_text("utf-8")) for p in paths}
