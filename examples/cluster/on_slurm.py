"""A model on Slurm: `python on_slurm.py frame.rel`. Needs the extra `dask`, and dask-jobqueue."""

import sys
from typing import Any

from dask_jobqueue import SLURMCluster
from distributed import Client

import reldsl


def solve_on_slurm(
    model: str,
    jobs: int = 8,
    cores_a_run: int = 4,
    minutes: int = 720,
    worker_arguments: tuple[str, ...] = (),
    **cluster_options: Any,
) -> reldsl.Result:
    cluster = SLURMCluster(
        # One Dask thread a job makes one run at a time, on all of the job's cores.
        cores=1,
        job_cpu=cores_a_run,
        memory="8GB",
        walltime=f"{minutes}:00",
        # Dask sets these to 1 unless they are set already.
        job_script_prologue=[
            f"export {library}_NUM_THREADS={cores_a_run}" for library in ("OMP", "MKL", "OPENBLAS")
        ],
        # A worker that leaves before Slurm kills it is replaced at once.
        worker_extra_args=["--lifetime", f"{60 * minutes - 20}s", *worker_arguments],
        **cluster_options,
    )
    # Unlike scale(), this submits a new job for each one that ends.
    cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
    with cluster, Client(cluster) as client:
        return reldsl.compile(model).solve(client=client, batch=jobs)


if __name__ == "__main__":
    print(solve_on_slurm(sys.argv[1]))
