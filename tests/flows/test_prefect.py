import json
import logging
import os
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import httpx
import psutil
import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings
from support import PENDULUM, ROOT, TTGC, alive, background, cli, free_port, listening, wait_for

from ttgc_flows.errors import Cancelled
from ttgc_flows.orchestration import opening, prefect_runner, spooled_runner
from ttgc_flows.orchestration.runner import slug
from ttgc_flows.orchestration.spool import append, spool_folder
from ttgc_storage import load_controller

QUICK = ["--sampler", "sdre", "--tol", 1e-3, "--set", "verdict_starts=0"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A server as a user starts and configures one. The tests that must find none configured come first."""
    port = free_port()
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui"]
    url = f"http://127.0.0.1:{port}/api"
    with background(command, tmp_path_factory.mktemp("prefect") / "log"), temporary_settings({PREFECT_API_URL: url}):
        wait_for(lambda: listening(port))
        yield url


def listed(url, what, **filters):
    return httpx.post(f"{url}/{what}/filter", json=filters, timeout=60).raise_for_status().json()


def recorded(query):
    with closing(sqlite3.connect(Path(os.environ["PREFECT_HOME"], "prefect.db"))) as database:
        return sorted(database.execute(query).fetchall())


def test_commands_need_no_set_up_even_behind_a_proxy_and_share_a_recorder_that_leaves_no_process(monkeypatch):
    """A third command has died in the middle of a task."""
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    for name in ("http_proxy", "https_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    monkeypatch.setattr(opening, "_may_have_server", lambda: False)
    Path("grid.toml").write_text(
        'name = "pair"\nproblem = "lorenz"\n[fit]\nsampler = "sdre"\nseed = [0, 1]\nverdict_starts = 0'
    )
    before = set(psutil.Process().children(recursive=True))
    with (spool_folder() / "0.events").open("wb") as events:
        append(events, "flow", 0, 0.0, None, "fit", "killed", {})
        append(events, "task", 0, 0.0, "training 1")
    for command in (["fit", PENDULUM, "--out", "run", *QUICK], ["sweep", "grid.toml", "--workers", 0]):
        ran = cli(*command)
        assert (ran.status, "not recording" in ran.err) == (0, False), ran.err
    wait_for(lambda: not alive(set(psutil.Process().children(recursive=True)) - before), 400)
    assert [path.name for path in spool_folder().iterdir()] == ["recorder.lock"]
    assert recorded("select name, state_type, parent_task_run_id is not null from flow_run") == [
        ("killed", "CRASHED", 0),
        ("pair", "COMPLETED", 0),
        ("pendulum", "COMPLETED", 0),
        ("seed=0", "COMPLETED", 1),
        ("seed=1", "COMPLETED", 1),
    ]
    assert recorded("select state_type from task_run where name = 'save'") == [("COMPLETED",)] * 3
    assert {("fit-pendulum",), ("sweep-pair",), ("times",)} <= set(recorded("select key from artifact where key > ''"))


@pytest.mark.parametrize(
    ("file", "text", "expected"),
    [
        ("pyproject.toml", "[tool.ruff]", False),
        ("pyproject.toml", "[tool.prefect]", True),
        ("prefect.toml", "", True),
        (".env", "PREFECT_API_URL=x", True),
        ("profiles.toml", 'active = "ephemeral"', False),
        ("profiles.toml", '[profiles.team]\nPREFECT_API_URL = "x"', True),
    ],
)
def test_settings_that_may_name_a_server_are_left_to_prefect(monkeypatch, tmp_path, file, text, expected):
    monkeypatch.delitem(sys.modules, "prefect")
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path))
    Path(file).write_text(text)
    assert opening._may_have_server() == expected


def test_a_command_hears_that_its_flow_was_cancelled_and_that_its_recorder_died(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(spooled_runner, "_NEWS_SECONDS", 0)
    monkeypatch.setattr(sys, "executable", "true")
    with closing(spooled_runner.SpooledRunner(tmp_path)) as runner:
        with next(tmp_path.glob("*.news")).open("ab") as news:
            append(news, "following", None)
            append(news, "cancelled", 1)
        runner.flow("fit", "first", {}, runner.check)
        with pytest.raises(Cancelled):
            runner.flow("fit", "second", {}, runner.check)
    assert "Prefect is not recording this run (its recorder has stopped)" in caplog.text


def test_work_does_not_wait_for_a_server_that_never_answers(monkeypatch, caplog):
    monkeypatch.setattr(prefect_runner, "_START_SECONDS", 0.1)
    monkeypatch.setattr(prefect_runner, "_SILENT_SECONDS", 0.1)
    runner = prefect_runner.PrefectRunner()

    def work():
        runner.progress_bar()(0.5, "half")
        runner.publish("key", "title", [])
        return runner.task("phase", lambda: 7)

    with socket.create_server(("127.0.0.1", 0)) as silent:
        with temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{silent.getsockname()[1]}/api"}):
            assert [runner.flow("fit", "label", {}, work) for _ in range(2)] == [7, 7]
        assert [record.levelno for record in caplog.records if record.name == "ttgc"] == [logging.WARNING]


OUTLIVING = """
import sys, tempfile, types, psutil
from ttgc_flows.cli import main
from ttgc_flows.orchestration import prefect_runner
from ttgc_flows.fitting.progress import Progress

def kill_the_server(*arguments, record=Progress.record):
    for process in psutil.Process().children(recursive=True):
        process.kill()
    record(*arguments)

mounts = [types.SimpleNamespace(mountpoint=at, fstype=kind) for at, kind in ((sys.argv.pop(1), "nfs4"), ("/", "ext4"))]
psutil.disk_partitions, tempfile.tempdir, Progress.record = lambda all: mounts, sys.argv.pop(1), kill_the_server
prefect_runner._RETRIES, prefect_runner._START_SECONDS = 0, 100
main()
"""


def test_the_database_leaves_a_network_file_system_and_a_fit_outlives_its_server(tmp_path):
    """A server is slow to start, so one serves for both. The table of mounts is all that stands in for NFS."""
    home, local = Path(os.environ["PREFECT_HOME"]).resolve(), tmp_path / f"ttgc-prefect-{os.getuid()}"
    if (home / "prefect.db").exists():  # spares the server its migrations
        local.mkdir()
        for file in [*home.glob("prefect.db*"), *home.glob("memo_store.toml")]:
            shutil.copy(file, local)
    Path("mine.toml").write_text(PENDULUM.read_text().replace('"pendulum"', '"far-from-home"'))
    command = [
        sys.executable,
        "-c",
        OUTLIVING,
        home,
        tmp_path,
        "fit",
        "mine.toml",
        "--out",
        "run",
        "--workers",
        0,
        *QUICK,
    ]
    ran = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=200)
    assert (ran.returncode, ran.stderr.count("Prefect is not recording")) == (0, 1)
    assert load_controller("run").problem.name == "far-from-home"
    for folder, expected in ((local, True), (home, False)):
        assert any(b"far-from-home" in file.read_bytes() for file in folder.glob("prefect.db*")) == expected


def test_names_in_any_script_stay_apart():
    names = ["маятник", "振り子", "ротор", "Arm α", "Arm β", "🚀", "🛰", "कल", "काल", "+", "a" * 70, "a" * 71]
    for ascii_only in (False, True):
        assert len({slug(name, ascii_only=ascii_only) for name in names}) == len(names)
    assert all(re.fullmatch("[a-z0-9-]+", slug(name, ascii_only=True)) for name in names)
    assert (slug("My Arm_2"), slug("Маятник")) == ("my-arm-2", "маятник")


def test_a_schedule_on_a_server_of_our_own():
    shutil.copy(PENDULUM, "mine.toml")
    url = f"http://127.0.0.1:{(port := free_port())}"
    quick = {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2", "PREFECT_RUNNER_POLL_FREQUENCY": "1"}

    def summaries(count):
        found = sorted(Path("out").glob("2*/summary.json"))
        assert alive([serving]), Path("log").read_text()
        return len(found) >= count and [json.loads(path.read_text()) | {"folder": path.parent} for path in found]

    command = [
        *TTGC,
        "serve",
        "mine.toml",
        "--interval",
        5,
        "--out",
        "out",
        "--port",
        port,
        "--name",
        "often",
        "--tol",
        1e-3,
        "--set=verdict_starts=0",
    ]
    with background(command, "log", **quick) as serving:
        first, second = wait_for(lambda: summaries(2))[:2]
        assert (first["solved"], second["solved"], second["passed"]) == (first["samples"], 0, True)
        wait_for(lambda: Path("out/latest").resolve() >= second["folder"].resolve())
        name = {"name": {"any_": ["ttgc-scheduled-fit"]}}
        wait_for(
            lambda: [run["state_type"] for run in listed(f"{url}/api", "flow_runs", flows=name)].count("COMPLETED") > 1
        )
        runs = listed(f"{url}/api", "flow_runs", flows=name, sort="START_TIME_ASC")
        completed = [run for run in runs if run["state_type"] == "COMPLETED"]
        assert completed[0]["auto_scheduled"]
        assert completed[0]["end_time"] <= completed[1]["start_time"]
        (deployment,) = listed(f"{url}/api", "deployments")
        assert {"problem", "parameters", "settings"} <= deployment["parameter_openapi_schema"]["properties"].keys()
        children = serving.children(recursive=True)
        serving.send_signal(signal.SIGTERM)
        serving.wait(90)
        wait_for(lambda: not alive(children), 30)
    assert url in Path("log").read_text()
    assert re.search(r"Run (\S+) started\.\n.*Run \1 ended after \d+ s: Completed", Path("log").read_text())
    assert "Traceback" not in Path("log").read_text()
    assert load_controller("out/latest").problem.name == "pendulum"


def test_a_fit_and_its_report_are_flows_with_tasks_and_artifacts(server):
    Path("mine.toml").write_text(PENDULUM.read_text().replace('"pendulum"', '"{my} <b>Arm</b> 5%"'))
    assert cli("fit", "mine.toml", "--out", "run", "--gap", 0.1, "--json").json["converged"]
    assert cli("report", "run", "--starts", 2).status == 0
    artifacts = {artifact["key"]: artifact for artifact in listed(server, "artifacts")}
    summary = artifacts["fit-my-b-arm-b-5"]
    assert "<b>" not in summary["data"]
    assert "stabilises 2 of 2" in artifacts["report-my-b-arm-b-5"]["data"]
    of_the_fit = {"flow_runs": {"id": {"any_": [summary["flow_run_id"]]}}}
    assert [each["data"] for each in listed(server, "artifacts", **of_the_fit) if each["type"] == "progress"] == [100]
    assert listed(server, "flow_runs", **of_the_fit)[0]["state_type"] == "COMPLETED"
    wait_for(
        lambda: (
            {task["name"] for task in listed(server, "task_runs", **of_the_fit)}
            >= {"paths 1", "training 1", "verdict", "save"}
        ),
        60,
    )


def test_the_fits_of_a_sweep_are_subflows_on_one_cluster(server):
    Path("grid.toml").write_text(
        'name = "gammas"\nproblem = "lorenz"\n[parameters]\ngamma = [1, 0.1, 0.01]\n'
        '[fit]\nsampler = "sdre"\nverdict_starts = 0'
    )
    assert cli("sweep", "grid.toml", "--workers", 1, "--json").json["ran"] == 3
    (parent,) = listed(server, "flow_runs", flow_runs={"name": {"any_": ["gammas"]}})
    children = listed(server, "flow_runs", flow_runs={"parent_flow_run_id": {"any_": [parent["id"]]}})
    assert sorted((run["name"], run["state_type"]) for run in children) == [
        (f"gamma={g}", "COMPLETED") for g in (0.01, 0.1, 1)
    ]


def test_an_unreachable_server_is_bad_input():
    with temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{free_port()}/api"}):
        ran = cli("fit", PENDULUM, "--out", "run")
    assert (ran.status, ran.err.count("\n")) == (2, 1)
    assert "Cannot reach the Prefect server" in ran.err


@pytest.mark.parametrize(
    "flags", [[], ["--cron", "often"], ["--interval", 0], ["--interval", 60, "--timezone", "Mars"]]
)
def test_bad_schedules(flags):
    assert cli("serve", PENDULUM, *flags).status == 2


def test_runs_do_not_overlap_and_a_crash_does_not_block_the_next(server):
    from ttgc_flows import scheduled_fit

    call = "import ttgc_flows; ttgc_flows.scheduled_fit('two-d-bounded', 'out', settings={'sampler': 'pmp'}, workers=0)"
    with (
        background([sys.executable, "-c", call], "log", PREFECT_API_URL=server) as first,
    ):
        wait_for(lambda: any(Path("out").glob("samples.zarr/*/segments")))
        first.suspend()
        assert scheduled_fit(str(PENDULUM), "out", workers=0, return_state=True).name == "Skipped"
        first.kill()
        first.wait()
        assert scheduled_fit(str(PENDULUM), "out", settings={"tol": 1e-3}, workers=0)["passed"]
    assert load_controller("out/latest").problem.name == "pendulum"


def test_each_run_rereads_the_file_and_a_failed_one_leaves_latest_alone(server):
    from ttgc_flows import scheduled_fit

    shutil.copy(PENDULUM, "mine.toml")
    assert scheduled_fit("mine.toml", "out", settings={"tol": 1e-3}, workers=0)["passed"]
    good = Path("out/latest").resolve()
    Path("mine.toml").write_text(PENDULUM.read_text() + "[fit]\nmax_samples = 16")
    assert "sample budget" in scheduled_fit("mine.toml", "out", workers=0, return_state=True).message
    assert Path("out/latest").resolve() == good < max(Path("out").resolve().glob("2*"))


def test_only_the_newest_results_and_latest_are_kept(server):
    from ttgc_flows import scheduled_fit

    earlier = [f"2020-01-0{day}T03-00-00.000000Z" for day in (1, 2, 3, 4)]
    for name in (*earlier, "2020-notes"):
        Path("out", name).mkdir(parents=True)
    Path("out/latest").symlink_to(earlier[1])
    failing = {"sampler": "sdre", "max_samples": 16}
    assert scheduled_fit(str(PENDULUM), "out", settings=failing, workers=0, keep=2, return_state=True).is_failed()
    *kept, newest = sorted(Path("out").glob("2*"))
    assert [path.name for path in kept] == [earlier[1], earlier[3], "2020-notes"]
    assert (newest / "summary.json").exists()


def test_cancelling_a_flow_run_stops_its_fit(server):
    """The cluster has no worker, so that nothing else can end the fit."""
    from distributed import LocalCluster

    Path("mine.toml").write_text(PENDULUM.read_text().replace('"pendulum"', '"unwanted"'))

    def runs(state):
        return listed(
            server, "flow_runs", flow_runs={"name": {"any_": ["unwanted"]}, "state": {"type": {"any_": [state]}}}
        )

    def cancel():
        (run,) = wait_for(lambda: runs("RUNNING"))
        httpx.post(f"{server}/flow_runs/{run['id']}/set_state", json={"state": {"type": "CANCELLING"}}, timeout=60)

    threading.Thread(target=cancel, daemon=True).start()
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        ran = cli("fit", "mine.toml", "--out", "run", "--scheduler", cluster.scheduler_address, *QUICK)
    assert ran.status == 1
    assert "cancelled in Prefect" in ran.err
    assert len(runs("CANCELLED")) == 1


def test_no_run_starts_with_other_settings_than_those_served(server):
    from prefect.client.orchestration import get_client
    from prefect.flow_engine import run_flow
    from prefect.states import Pending, Scheduled

    from ttgc_flows import scheduled_fit

    Path("mine.toml").write_text(PENDULUM.read_text().replace('"pendulum"', '"振り子"'))
    old = {"problem": str(PENDULUM), "out": str(Path("out").absolute()), "workers": 0}
    identity = scheduled_fit.to_deployment("振り子", parameters=old).apply()
    command = [*TTGC, "serve", "mine.toml", "--cron", "0 0 29 2 *", "--out", "out", "-p", "g=3.71"]
    with get_client(sync_client=True) as client:
        due = [client.create_flow_run_from_deployment(identity, state=Scheduled()) for _ in range(2)]
        with background(command, "log", PREFECT_API_URL=server) as serving:
            wait_for(lambda: "Serving" in Path("log").read_text() or not alive([serving]))
            serving.terminate()
            serving.wait(90)
        assert [client.read_flow_run(run.id).state.name for run in due] == ["Superseded"] * 2
        assert client.read_deployment(identity).parameters["parameters"] == {"g": 3.71}
        # The schedule makes a run, and someone then edits the deployment in Prefect.
        hourly = scheduled_fit.to_deployment("hourly", interval=3600, parameters=old).apply()
        wait_for(lambda: httpx.post(f"{server}/deployments/{hourly}/schedule", json={}, timeout=60).is_success, 60)
        first, *_ = listed(server, "flow_runs", deployments={"id": {"any_": [str(hourly)]}})
        client.set_flow_run_state(first["id"], Pending(), force=True)
        scheduled_fit.to_deployment("hourly", interval=3600, parameters=old | {"parameters": {"g": 1}}).apply()
        state = run_flow(scheduled_fit, client.read_flow_run(first["id"]), old, return_type="state")
    assert state.name == "Superseded"
    assert not any(Path("out").glob("2*"))
    assert "Error" not in Path("log").read_text()


def test_the_example_runs_on_a_work_pool(server, tmp_path):
    from prefect.deployments import run_deployment
    from prefect.workers.process import ProcessWorker

    shutil.copytree(ROOT / "examples", "examples")
    template = ProcessWorker.get_default_base_job_template()
    environment = os.environ | {"PREFECT_API_URL": server, "PROJECT": str(tmp_path)}

    def prefect(command):
        subprocess.run(
            [sys.executable, "-m", "prefect", "--no-prompt", *command.split()], env=environment, check=True, timeout=200
        )

    httpx.post(
        f"{server}/work_pools/", json={"name": "fits", "type": "process", "base_job_template": template}, timeout=60
    ).raise_for_status()
    prefect("deploy --prefect-file examples/prefect.yaml --all")
    run_deployment("ttgc-scheduled-fit/pendulum", timeout=0)
    prefect("worker start --pool fits --run-once")
    assert load_controller("runs/nightly/latest").problem.name == "pendulum"
