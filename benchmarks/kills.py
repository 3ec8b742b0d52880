"""Kills solves at random moments, and counts the finished runs that the store then lacks.

A run is finished once the simulator has logged its last line. The few that are killed on their way
from there to the commit are counted apart, with how long they had been on it.
"""

import random
import shutil
import sqlite3
import struct
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import reldsl
from benchmarks.problems import STANDARD

KILLS = 200
FORMAT_1 = Path(__file__).parents[1] / "tests" / "data" / "format_1"
# A commit takes well under this, even with both cores busy.
HANDOVER_SECONDS = 0.02
SIMULATOR = """
import random, time
def f(x):
    time.sleep(random.uniform(0.02, 0.2))
    y = float(open("level" + ".txt").read()) - x
    with open("finished.log", "a") as log:
        log.write(f"{x!r} {time.time()}\\n")
    return y
"""
MODEL = f"""x ~ {STANDARD}
simulator s {{ python = "sim.py:f", inputs = [x], outputs = [y] }}
limit g fails when y <= 0
solver {{ method = monte_carlo, samples = 100000 }}
"""


def stored_inputs(path: Path) -> set[float]:
    with closing(sqlite3.connect(path)) as store:
        assert store.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        query = "SELECT r.inputs FROM runs r JOIN simulators s ON simulator = s.id WHERE name = 's'"
        return {struct.unpack("<d", inputs)[0] for (inputs,) in store.execute(query)}


def main() -> None:
    rng, lost, repeated, in_copy, total = random.Random(0), 0, 0, 0, 0
    on_the_way: list[float] = []
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        store, log = home / "runs.sqlite", home / "finished.log"
        for file, text in (("m.rel", MODEL), ("sim.py", SIMULATOR), ("level.txt", "1")):
            (home / file).write_text(text)
        for kill in range(KILLS):
            # Every tenth solve begins with a store of format 1, so that kills meet the migration.
            if kill % 10 == 0:
                for path in home.glob("runs.sqlite*"):
                    path.unlink()
                shutil.copy(FORMAT_1 / "runs.sqlite", store)
            before = stored_inputs(store) if kill % 10 == 0 else stored_inputs(copy_of(store, "*"))
            log.write_text("")
            command = [sys.executable, "-m", "reldsl", "solve", "m.rel", "--cache", store.name]
            solve = subprocess.Popen([*command, "--workers", str(rng.choice([1, 2, 4]))], cwd=home)
            time.sleep(rng.uniform(0.4, 2.5))
            solve.kill()
            killed_at = time.time()
            solve.wait()
            time.sleep(0.1)
            after = stored_inputs(copy_of(store, "*"))
            lines = (map(float, line.split()) for line in log.read_text().splitlines())
            finished = {x: killed_at - at for x, at in lines if at < killed_at}
            ages = [age for x, age in finished.items() if x not in after]
            on_the_way += [age for age in ages if age <= HANDOVER_SECONDS]
            lost += len(before - after) + sum(age > HANDOVER_SECONDS for age in ages)
            repeated += len(before & finished.keys())
            in_copy += stored_inputs(copy_of(store, "")) == after
            total += len(finished)
            old = reldsl.compile(FORMAT_1 / "function.rel").solve(
                method="form", cache=copy_of(store, "*")
            )
            lost += old.new_calls
    print(f"{KILLS} kills, {total} finished runs: {lost} lost, {repeated} made twice")
    print(
        f"killed before their commit, in ms after their end: {[round(1e3 * s, 1) for s in on_the_way]}"
    )
    print(f"the main file alone held every run after {in_copy} kills")


def copy_of(store: Path, others: str) -> Path:
    """Opening the store itself would tidy it up for the next solve."""
    folder = store.parent / "copy"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path in store.parent.glob(store.name + others):
        shutil.copy(path, folder)
    return folder / store.name


if __name__ == "__main__":
    main()
