"""The models, in their two halves, and their references."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name

import reldsl

FOLDER = Path(__file__).parent
REFERENCES = FOLDER / "references.json"
HALVES = ("tuning", "held_out")


@dataclass(frozen=True)
class Physical:
    name: str
    half: str
    text: str

    @property
    def pf(self) -> float:
        return json.loads(REFERENCES.read_text("utf-8"))[self.name]["pf"]

    def model(self) -> reldsl.Model:
        """With its solver bound, so that it runs in this process."""
        line, name = re.findall(r'( *python = "(.*)"\n)', self.text)[0]
        return reldsl.compile(
            self.text.replace(line, ""), simulators={"solver_run": resolve_name(name)}
        )


def cases() -> dict[str, Physical]:
    paths = [path for half in HALVES for path in sorted((FOLDER / "models" / half).glob("*.rel"))]
    return {p.stem: Physical(p.stem, p.parent.name, p.read_text("utf-8")) for p in paths}
