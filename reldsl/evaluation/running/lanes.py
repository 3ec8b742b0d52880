"""Lets several threads each wait for a run of their own, while only one at a time does anything else."""

import threading
from collections.abc import Sequence

from reldsl.evaluation.job import Job, Outcome
from reldsl.evaluation.running.executors import Collector, Executor


class Lanes:
    """A thread holds `turn` whenever it uses the store or the counts, and `run` gives it up."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.turn = threading.Lock()
        self._all: list[Executor] = []
        self._free: list[Executor] = []

    def run(self, job: Job, tasks: Sequence[bytes], collect: Collector) -> None:
        def in_turn(index: int, outcome: Outcome) -> bool:
            with self.turn:
                return collect(index, outcome)

        lane = self._free.pop() if self._free else self.lane()
        self.turn.release()
        try:
            lane.run(job, tasks, in_turn)
        finally:
            self.turn.acquire()
            self._free.append(lane)

    def slots(self) -> int:
        return self._executor.slots()

    def lane(self) -> Executor:
        self._all.append(self._executor.lane())
        return self._all[-1]

    def close(self) -> None:
        for lane in self._all:
            lane.close()
