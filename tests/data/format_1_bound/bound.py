import math
from dataclasses import dataclass

import reldsl

FACTORS = {"load": 1.0}


@dataclass
class Tie:
    area: float

    def __call__(self, X):
        return math.sqrt(self.area) - FACTORS["load"] * X


model = reldsl.compile("bound.rel", simulators={"tie": Tie(4.0)})
print(model.solve(method="form", cache="runs.sqlite").new_calls)
