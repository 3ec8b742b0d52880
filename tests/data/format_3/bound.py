import reldsl


class Tie:
    area: float = 4.0

    def __call__(self, X: float) -> float:
        from math import sqrt

        return sqrt(self.area) - X


model = reldsl.compile("bound.rel", simulators={"tie": Tie()})
print(model.solve(method="form", cache="runs.sqlite").new_calls)
