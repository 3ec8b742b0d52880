"""Against a real scheduler and two workers on loopback."""

import json
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import (
    X,
    bound,
    cli,
    lines_of,
    python_model,
    same_fields,
    solve,
    strict_json,
    wait_until,
    write,
)

import reldsl

distributed = pytest.importorskip("distributed", reason="needs the extra reldsl[dask]")
KEYS = {"method": "monte_carlo", "samples": 40}


def only_here(X):
    """The workers cannot import this module."""
    return 0.5 - X


@pytest.fixture
def cluster(tmp_path_factory):
    home = tmp_path_factory.mktemp("cluster")
    quiet = {"cwd": home, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    common = ["--host", "127.0.0.1", "--scheduler-file", "scheduler.json", "--no-dashboard"]
    common += ["--dashboard-address", "127.0.0.1:0"]
    dask = [sys.executable, "-m", "dask"]
    processes = [subprocess.Popen([*dask, "scheduler", "--port", "0", *common], **quiet)]
    try:
        for _ in range(2):
            processes.append(
                subprocess.Popen(
                    [*dask, "worker", "--nthreads", "1", "--no-nanny", *common], **quiet
                )
            )
        wait_until(lambda: "}" in lines_of(home / "scheduler.json"))
        address = json.loads((home / "scheduler.json").read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield address, client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_the_cluster_gives_the_local_result_even_if_a_worker_dies(tmp_path, cluster):
    address, client, workers = cluster
    folder = tmp_path / "model"
    folder.mkdir()
    body = f"""
        import os, time, helper
        def f(X):
            with open({str(tmp_path / "log")!r}, "a") as log:
                log.write(os.getcwd() + "\\n")
            time.sleep(0.05)
            return float(open("level.txt").read()) - helper.g(X)
    """
    write(folder, helper_py="def g(X): return X", level_txt="0.5")
    model = python_model(folder, body, 'files = ["level.txt"]')

    assert same_fields(*(bound(only_here).solve(client=c, **KEYS) for c in (client, None)))
    with pytest.raises(reldsl.SimulatorError, match="ZeroDivisionError"):
        bound(lambda X: 1 / 0).solve(client=client, **KEYS)
    text = f"""{X}simulator s {{ command = "cp in.txt outputs.json", templates = ["in.txt"], inputs = [X], outputs = [y] }}
        limit g fails when y >= 0.5"""
    command = write(folder, command_rel=text, in_txt='{"y": {{X}} }')
    flags = ["--json", "--method", "monte_carlo", "--solver", "samples=40", "--no-cache"]
    assert same_fields(
        *(
            strict_json(cli("solve", command, *flags, *more).stdout)
            for more in ([], ["--scheduler", address])
        )
    )

    local = solve(model, cache=False, **KEYS)
    (tmp_path / "log").unlink()
    with ThreadPoolExecutor() as pool:
        remote = pool.submit(solve, model, client=address, cache=tmp_path / "runs.sqlite", **KEYS)
        wait_until(lambda: len(set(lines_of(tmp_path / "log"))) == 2)
        shutil.rmtree(folder)
        workers[0].kill()
        assert same_fields(remote.result(timeout=100), local)
    assert str(folder) not in lines_of(tmp_path / "log")
