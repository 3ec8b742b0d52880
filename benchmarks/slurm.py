"""The Slurm example on a private one-node Slurm, with a walltime shorter than the solve.

Needs root, Debian's slurm-wlm and munge, and the extra `dev`. Everything listens on loopback only.
"""

import os
import runpy
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import reldsl

EXAMPLE = Path(__file__).parents[1] / "examples" / "cluster" / "on_slurm.py"
RUN_SECONDS = 8
CONFIGURATION = """
ClusterName=trial
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}
SlurmdSpoolDir={home}
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
MailProg=/bin/true
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=20000
PartitionName=all Nodes={host} Default=YES
"""
MODEL = """
R ~ LogNormal(mean = 5, cov = 0.1)
S[3] ~ Gumbel(mean = 1, cov = 0.2)
simulator slow { python = "sim.py:f", inputs = [R, S], outputs = [y] }
limit g fails when y <= 0
"""
SIMULATOR = """
import os, time
def f(R, S):
    if job := os.environ.get("SLURM_JOB_ID"):
        print("start", job, os.environ["OMP_NUM_THREADS"], file=open({log!r}, "a"))
        time.sleep({seconds})
        print("end", job, os.environ["OMP_NUM_THREADS"], file=open({log!r}, "a"))
    return R - (S**1.2).sum()
"""


@contextmanager
def slurm(home: Path) -> Iterator[None]:
    host = socket.gethostname().partition(".")[0]
    (home / "slurm.conf").write_text(CONFIGURATION.format(host=host, home=home))
    (home / "munge.key").write_bytes(os.urandom(128))
    (home / "munge.key").chmod(0o600)
    os.environ["SLURM_CONF"] = str(home / "slurm.conf")
    munged = ["munged", "--foreground", "--force", f"--socket={home}/munge.socket"]
    munged += [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as stack:
        log = stack.enter_context((home / "daemons.log").open("w"))
        for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemon = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
            stack.callback(daemon.terminate)
            time.sleep(2)
            if daemon.poll() is not None:
                raise SystemExit(f"{command[0]} did not start:\n{Path(log.name).read_text()}")
        yield


def main() -> None:
    with tempfile.TemporaryDirectory() as name, slurm(home := Path(name)):
        log, model = home / "runs.log", home / "model" / "m.rel"
        model.parent.mkdir()
        model.write_text(MODEL)
        model.with_name("sim.py").write_text(SIMULATOR.format(log=str(log), seconds=RUN_SECONDS))
        result = runpy.run_path(str(EXAMPLE))["solve_on_slurm"](
            str(model),
            jobs=2,
            cores_a_run=2,
            minutes=1,
            worker_arguments=("--host", "127.0.0.1"),
            scheduler_options={"host": "127.0.0.1"},
            shared_temp_directory=tempfile.gettempdir(),
            log_directory=str(home / "jobs"),
        )
        local = reldsl.compile(model).solve(batch=2, cache=False)
        events, jobs, threads = zip(*map(str.split, log.read_text().splitlines()), strict=True)
    print(
        f"{result.calls} runs of {RUN_SECONDS} s in {result.seconds:.0f} s, on 2 jobs of 1 minute at a time"
    )
    print(
        f"{len(set(jobs))} jobs; {events.count('start')} runs begun and {events.count('end')} ended"
    )
    print(
        f"OMP_NUM_THREADS {set(threads)}; converged {result.converged}; as local {result.pf == local.pf}"
    )


if __name__ == "__main__":
    main()
