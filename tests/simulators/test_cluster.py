"""Against a real scheduler and its workers on loopback, without work stealing."""

import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import (
    ROOT,
    X,
    bound,
    cli,
    is_running,
    lines_of,
    python_model,
    same_fields,
    solve,
    start_command,
    stored,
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


class Cluster:
    def __init__(self, home):
        self.home, self.processes = home, []
        self._start("scheduler", "--port", "0")
        wait_until(lambda: "}" in lines_of(home / "scheduler.json"))
        self.address = json.loads((home / "scheduler.json").read_text())["address"]

    def _start(self, *words, **options):
        options["env"] = {**os.environ, "DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False"}
        common = ["--host", "127.0.0.1", "--scheduler-file", "scheduler.json", "--no-dashboard"]
        command = [
            sys.executable,
            "-m",
            "dask",
            *words,
            *common,
            "--dashboard-address",
            "127.0.0.1:0",
        ]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.processes.append(subprocess.Popen(command, cwd=self.home, **quiet, **options))
        return self.processes[-1]

    def add_worker(self, has_reldsl=True):
        write(self.home, without_py="import sys; sys.modules['reldsl'] = None")
        preload = [] if has_reldsl else ["--preload", "without.py"]
        return self._start("worker", "--nthreads", "1", "--no-nanny", *preload)


@pytest.fixture
def empty(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    yield cluster
    for process in cluster.processes:
        process.kill()
        process.wait()


@pytest.fixture
def cluster(empty):
    workers = [empty.add_worker() for _ in range(2)]
    with distributed.Client(empty.address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        yield empty.address, client, workers


@pytest.mark.slow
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
    rolling = bound(lambda X: 2 - X).solve(client=client, batch="rolling")
    assert rolling.converged and rolling.pf == pytest.approx(0.02275, rel=0.05)
    assert "order in which" in rolling.warnings[0]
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

    table = write(folder, cases_csv="name,top\na,2\nb,x\nc,3\n", factor_csv="k\n1\n1\n")
    text = f'const top = 1\n{X}limit g fails when X >= top * mean(column("factor.csv", "k"))'
    cases = reldsl.compile(write(folder, cases_rel=text), cases=table)
    with pytest.MonkeyPatch.context() as patch:
        here = cases.solve()
        patch.delattr("reldsl.studies.study.Study.solve")
        assert all(map(same_fields, here.cases, cases.solve(client=client).cases))

    local = solve(model, cache=False, **KEYS)
    (tmp_path / "log").unlink()
    with ThreadPoolExecutor() as pool:
        remote = pool.submit(solve, model, client=address, cache=tmp_path / "runs.sqlite", **KEYS)
        wait_until(lambda: len(set(lines_of(tmp_path / "log"))) == 2)
        shutil.rmtree(folder)
        workers[0].kill()
        assert same_fields(remote.result(timeout=100), local)
    assert str(folder) not in lines_of(tmp_path / "log")


@pytest.mark.slow
def test_files_on_a_cluster_and_a_client_that_is_killed(tmp_path, cluster):
    address, client, _ = cluster
    folder, keys = tmp_path / "model", {"method": "form", "client": client}
    folder.mkdir(), (tmp_path / "data").mkdir()
    shared = write(tmp_path / "data", k_txt="3")

    def model(path, options=""):
        body = f"def f(X): return float(open({str(path)!r}).read()) - X"
        return python_model(folder, body, f"on_error = failure, {options}")

    assert solve(model("../data/k.txt", 'files = ["../data/k.txt"]'), **keys).beta == pytest.approx(
        3
    )
    write(folder, k_txt="3")
    with pytest.raises(reldsl.SimulatorError, match=r"(?s)k\.txt.*on worker tcp:.*'files'"):
        solve(model("k.txt"), **keys)
    assert stored(model("k.txt"))["runs"] == 0
    for level in (3, 2):
        shared.write_text(str(level))
        assert solve(model(shared), **keys).beta == pytest.approx(level)

    pids = tmp_path / "pids"
    body = f"import os, time\ndef f(X): print(os.getpid(), file=open({str(pids)!r}, 'a')); time.sleep(100)"
    process = start_command("solve", python_model(folder, body), "--scheduler", address)
    wait_until(lambda: len(lines_of(pids)) == 2)
    process.kill(), process.communicate()
    wait_until(lambda: not any(map(is_running, lines_of(pids))), 20)
    assert solve(model(shared), cache=False, **keys).beta == pytest.approx(2)
    assert len(lines_of(pids)) == 2


@pytest.mark.slow
def test_a_solve_says_that_it_waits_and_names_a_worker_that_cannot_run_it(tmp_path, empty):
    model = python_model(tmp_path, "def f(X): return 3 - X")
    process = start_command("solve", model, "--scheduler", empty.address)
    assert "waiting for workers" in process.stderr.readline()
    empty.add_worker(has_reldsl=False)
    said = process.communicate(timeout=60)[1]
    assert process.returncode == 1
    assert re.search(r"worker tcp://127\.0\.0\.1:\d+ cannot run it: .*reldsl", said)
    empty.add_worker()
    with distributed.Client(empty.address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=60)
        assert solve(model, client=client, **KEYS).calls == 40


@pytest.mark.slow
def test_runs_spread_over_the_workers_and_a_large_file_goes_once_to_each(tmp_path, empty, capsys):
    def count_jobs_fetched(dask_scheduler):
        gather, dask_scheduler.fetched = dask_scheduler.handlers["gather"], []

        async def counting(keys, **options):
            dask_scheduler.fetched += [key for key in keys if "job" in key]
            return await gather(keys, **options)

        dask_scheduler.handlers["gather"] = counting

    log = tmp_path / "log"
    # The first run ends only once all the others have begun, so none may wait behind it.
    body = f"""
        import os, time
        def f(X):
            print(os.getpid(), file=open({str(log)!r}, "a"), flush=True)
            is_first = int(open({str(log)!r}).readline()) == os.getpid()
            while len(open({str(log)!r}).readlines()) < (9 if is_first else 3):
                time.sleep(0.02)
            return len(open("mesh.bin", "rb").read()) - X
    """
    (tmp_path / "mesh.bin").write_bytes(os.urandom(20_000_000))
    model = python_model(tmp_path, body, 'files = ["mesh.bin"], timeout = 30')
    for _ in range(2):
        empty.add_worker()
    client = distributed.Client(empty.address, set_as_default=False)
    with client, ThreadPoolExecutor() as pool:
        client.wait_for_workers(2, timeout=60)
        client.run_on_scheduler(count_jobs_fetched)
        solving = pool.submit(solve, model, client=client, method="monte_carlo", samples=9)
        wait_until(lambda: len(lines_of(log)) == 2)
        assert client.sync(client.scheduler.adaptive_target, target_duration="100ms") > 2
        empty.add_worker()
        assert solving.result(timeout=100).calls == 9
        assert len(set(lines_of(log))) == 3 and "waiting" not in capsys.readouterr().err
        assert len(client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.fetched)) == 3
        wait_until(lambda: not any(map(is_running, lines_of(log))), 20)
        assert not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))


@pytest.mark.slow
def test_the_slurm_example_is_closed_to_other_users(tmp_path):
    example = runpy.run_path(str(ROOT / "examples" / "cluster" / "on_slurm.py"))
    options = {"scheduler_options": {"host": "127.0.0.1"}, "shared_temp_directory": str(tmp_path)}
    with example["closed_cluster"](**options) as cluster:
        address = cluster.scheduler_address
        with distributed.Client(cluster, set_as_default=False) as client:
            assert address.startswith("tls://") and client.nthreads() == {}
        for security in (None, distributed.Security.temporary()):
            tried = address if security else address.replace("tls", "tcp")
            with pytest.raises(OSError):
                distributed.Client(tried, timeout=0.5, security=security, set_as_default=False)
        for page in ("status", "info/main/logs.html", "json/identity.json", "metrics"):
            port = cluster.scheduler.http_server.port
            with pytest.raises(urllib.error.HTTPError, match="404"):
                urllib.request.urlopen(f"http://127.0.0.1:{port}/{page}")
        assert [path.stat().st_mode & 0o077 for path in tmp_path.iterdir()] == [0] * 3


@pytest.mark.slow
def test_a_run_that_kills_every_worker(tmp_path, empty):
    for _ in range(4):
        empty.add_worker()
    body = "import os, time\ndef f(X): os.kill(os.getppid(), 9); time.sleep(100)"
    model = python_model(tmp_path, body, "on_error = failure")
    with pytest.raises(reldsl.SimulatorError, match=r"(?s)4 workers died.*inputs: X = .*memory"):
        solve(model, client=empty.address, method="monte_carlo", samples=1)
    assert stored(model)["runs"] == 0
