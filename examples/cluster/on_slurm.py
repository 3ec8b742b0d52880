"""A model on Slurm: `python on_slurm.py frame.rel`.

Needs the extra `dask`, dask-jobqueue and cryptography.
"""

import sys
from typing import Any

import dask
from dask_jobqueue import SLURMCluster
from distributed import Client

import reldsl


def closed_cluster(
    cores_a_run: int = 4,
    minutes: int = 720,
    worker_arguments: tuple[str, ...] = (),
    scheduler_options: dict[str, Any] | None = None,
    **cluster_options: Any,
) -> SLURMCluster:
    """One that only this process can use. An open scheduler runs anyone's code under your name."""
    # Dask serves its logs even without a dashboard, and on a login node loopback is open to all.
    with dask.config.set({"distributed.scheduler.http.routes": []}):
        return SLURMCluster(
            # New keys for each cluster. Workers read theirs from files that only you can read.
            **{"security": True, "shared_temp_directory": "~", **cluster_options},
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"}
            | (scheduler_options or {}),
            # One Dask thread a job makes one run at a time, on all of the job's cores.
            cores=1,
            job_cpu=cores_a_run,
            memory="8GB",
            walltime=f"{minutes}:00",
            job_script_prologue=[
                "export DASK_DISTRIBUTED__WORKER__HTTP__ROUTES='[]'",
                # Dask sets these to 1 unless they are set already.
                *(f"export {own}_NUM_THREADS={cores_a_run}" for own in ("OMP", "MKL", "OPENBLAS")),
            ],
            # A worker that leaves before Slurm kills it is replaced at once.
            worker_extra_args=[
                *("--lifetime", f"{60 * minutes - 20}s"),
                *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
                *worker_arguments,
            ],
        )


def solve_on_slurm(model: str, jobs: int = 8, **options: Any) -> reldsl.Result:
    with closed_cluster(**options) as cluster, Client(cluster) as client:
        # Unlike scale(), this submits a new job for each one that ends.
        cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
        return reldsl.compile(model).solve(client=client, batch=jobs)


if __name__ == "__main__":
    print(solve_on_slurm(sys.argv[1]))
