"""The calls that one engine has made, and those that it may still make."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from reldsl.simulators.runner import Runner
from reldsl.support.interrupts import Interrupt


class BudgetSpent(Exception):
    """The next evaluation would exceed `max_calls`."""


@dataclass
class RunBudget:
    max_calls: int | None = None
    interrupt: Interrupt = field(default_factory=Interrupt)
    # The most runs that can be made at once.
    slots: float = 1
    # A call is one point. With load cases that takes so many runs, and a result counts those.
    runs_a_call: int = 1

    calls: int = 0
    # The runs that were executed now.
    new_calls: int = 0
    # Of the calls, the stored ones that a learner started from.
    reused: int = 0
    rounds: int = 0
    # Runs that were asked for and have not ended.
    unfinished: int = 0
    # With a learning engine, the calls by the part that asked for them.
    runs_by: Counter[str] | None = None

    on_change: Callable[[], None] = lambda: None
    # Told the inputs that the store lacks, before any is run. It may raise.
    before_paying: Callable[[Runner, list[bytes]], None] = lambda *_: None

    @property
    def remaining(self) -> float:
        """The calls that are left. Stored runs that a solve starts from are free."""
        return np.inf if self.max_calls is None else self.max_calls + self.reused - self.calls

    @property
    def in_flight(self) -> int:
        return int(min(self.unfinished, self.slots))

    def charge(self, count: int) -> None:
        """Counts one round of evaluations of a formula, unless they exceed the budget."""
        self.interrupt.check()
        if count > self.remaining:
            raise BudgetSpent
        self.calls += count
        self.new_calls += count
        self.rounds += 1
