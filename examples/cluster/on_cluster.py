"""The CalculiX cantilever on a Dask cluster. For Slurm, see on_slurm.py."""

from pathlib import Path

from distributed import Client, LocalCluster

import reldsl


def main() -> None:
    model = reldsl.compile(Path(__file__).parents[1] / "calculix" / "cantilever.rel")
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        print(model.solve(client=client, batch=2))


if __name__ == "__main__":
    main()
