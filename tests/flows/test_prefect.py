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
import time
from contextlib import closing, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from socketserver import BaseRequestHandler, ThreadingTCPServer

import httpx
import pytest
from prefect.events.worker import EventsWorker
from prefect.settings import PREFECT_API_URL, temporary_settings
from support import PENDULUM, ROOT, TTGC, alive, background, cli, free_port, listening, variant, wait_for
from test_tracking import GAUGED, ROUGH

from ttgc_flows.fitting.progress import Progress
from ttgc_flows.fitting.services import Services
from ttgc_flows.orchestration import connection
from ttgc_flows.orchestration.prefect_runner import prefect_runner
from ttgc_flows.orchestration.runner import Ending, Outcome, slug
from ttgc_flows.solving.cluster import Cluster, ClusterSettings
from ttgc_flows.sweeps.experiment import cases_of
from ttgc_flows.sweeps.sweep import Sweep, Work
from ttgc_storage import StoreError, load_controller

PAGE = 5
QUICK = ["--sampler", "sdre", "--tol", 1e-3, "--set", "verdict_starts=0"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """A server as a user starts and configures one. The tests that must find none configured come first."""
    port = free_port()
    command = [sys.executable, "-m", "prefect", "server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui"]
    url = f"http://127.0.0.1:{port}/api"
    log = tmp_path_factory.mktemp("prefect") / "log"
    with (
        background(command, log, PREFECT_SERVER_API_DEFAULT_LIMIT=str(PAGE)),
        temporary_settings({PREFECT_API_URL: url}),
    ):
        wait_for(lambda: listening(port))
        yield url


def listed(url, what, **filters):
    found = []
    while page := httpx.post(f"{url}/{what}/filter", json=filters | {"offset": len(found)}, timeout=60).json():
        assert isinstance(page, list), page
        found += page
    return found


def named(url, name):
    return listed(url, "flow_runs", flow_runs={"name": {"any_": [name]}})


def parts(url, what, run):
    if what == "logs":
        return listed(url, what, logs={"flow_run_id": {"any_": [run["id"]]}})
    return listed(url, what, flow_runs={"id": {"any_": [run["id"]]}})


def span(run):
    return [datetime.fromisoformat(run[key]).timestamp() for key in ("start_time", "end_time")]


def pendulum_named(name):
    return variant("pendulum", '"pendulum"', f'"{name}"')


def recorded(query):
    with closing(sqlite3.connect(Path(os.environ["PREFECT_HOME"], "prefect.db"))) as database:
        return sorted(database.execute(query).fetchall())


def test_a_command_needs_no_set_up_even_behind_a_proxy_and_leaves_a_whole_record_and_no_process(monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    for name in ("http_proxy", "https_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    children = set()
    with background([*TTGC, "fit", PENDULUM, "--out", "run", "--workers", 0, *QUICK], "log") as command:
        wait_for(lambda: children.update(command.children(recursive=True)) or not alive([command]))
        assert (command.wait(), len(children) > 0, alive(children)) == (0, True, []), Path("log").read_text()
    assert "not recording" not in Path("log").read_text()
    assert recorded("select name, state_type from flow_run") == [("pendulum", "COMPLETED")]
    assert recorded("select distinct state_type from task_run") == [("COMPLETED",)]
    assert recorded("select count(*) from task_run where name = 'save'") == [(1,)]
    assert recorded("select key from artifact where key > ''") == [("fit-pendulum",)]


def test_a_server_that_never_answers_costs_no_work(monkeypatch, caplog):
    monkeypatch.setattr(connection, "_POLL_SECONDS", 0.05)
    monkeypatch.setattr(connection, "_SILENT_SECONDS", 0.1)

    def work():
        runner.progress_bar()(0.5, "half")
        runner.publish("key", "title", [])
        return runner.task("phase", lambda: 7)

    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{silent.getsockname()[1]}/api"}),
        prefect_runner() as runner,
    ):
        assert [runner.flow("fit", "label", {}, work) for _ in range(2)] == [7, 7]
    assert [record.levelno for record in caplog.records if record.name == "ttgc"] == [logging.WARNING]


OUTLIVING = """
import sys, tempfile, types, psutil
from ttgc_flows.cli import main
from ttgc_flows.orchestration import connection
from ttgc_flows.fitting.progress import Progress

def kill_the_server(*arguments, record=Progress.record):
    for process in psutil.Process().children(recursive=True):
        process.kill()
    record(*arguments)

mounts = [types.SimpleNamespace(mountpoint=at, fstype=kind) for at, kind in ((sys.argv.pop(1), "nfs4"), ("/", "ext4"))]
psutil.disk_partitions, tempfile.tempdir, Progress.record = lambda all: mounts, sys.argv.pop(1), kill_the_server
connection._POLL_SECONDS, connection._SILENT_SECONDS = 0.2, 3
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
    quick["PREFECT_API_URL"] = ""  # which Prefect takes as unset

    def ended():
        assert alive([serving]), Path("log").read_text()
        return re.findall(r"ended after \d+ s: (\w+)", Path("log").read_text())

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
        wait_for(lambda: len(ended()) > 1)
        assert ended()[:2] == ["Completed", "Unchanged"]
        assert [path.resolve() for path in Path("out").glob("2*")] == [Path("out/latest").resolve()]
        name = {"name": {"any_": ["ttgc-scheduled-fit"]}}
        runs = listed(f"{url}/api", "flow_runs", flows=name, sort="START_TIME_ASC")
        completed = [run for run in runs if run["state_type"] == "COMPLETED"]
        assert completed[0]["auto_scheduled"]
        assert "pendulum" in completed[0]["tags"]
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


@pytest.fixture
def phases(monkeypatch):
    """The label of each phase of a fit, with the times at which its work began and ended."""
    phases, run = [], Progress.run

    def clocked(progress, label, work):
        def timed():
            began = time.time()
            try:
                return work()
            finally:
                phases.append((label, began, time.time()))

        return run(progress, label, timed)

    monkeypatch.setattr(Progress, "run", clocked)
    return phases


def true_record(server, name, phases, *flags):
    """Fits, and holds Prefect's times to the clock's at once. Returns the outcome, the run and its tasks' states."""
    began = time.time()
    ran = cli("fit", pendulum_named(name), "--out", "run", "--json", *flags)
    (run,) = named(server, name)
    tasks = sorted(parts(server, "task_runs", run), key=span)
    assert [task["name"] for task in tasks] == [label for label, *_ in phases] != []
    moments = [began, span(run)[0]]
    for task, (_, first, last) in zip(tasks, phases):
        moments += [span(task)[0], first, last, span(task)[1]]
        assert task["total_run_time"] >= last - first - 1e-3
    moments += [span(run)[1], time.time()]
    assert moments == sorted(moments)
    assert run["tags"] == [name]
    return ran, run, [task["state_type"] for task in tasks]


def test_the_record_of_a_fit_that_ends_well(server, phases):
    ran, run, states = true_record(server, "good", phases, "--gap", 0.1)
    assert (ran.status, run["state_name"], set(states)) == (0, "Completed", {"COMPLETED"})
    assert {label for label, *_ in phases} >= {"paths 1", "training 1", "verdict", "save"}
    rounds = [line for line in ran.err.splitlines() if "settle" in line]
    assert set(rounds) & {log["message"] for log in parts(server, "logs", run)}
    assert [each["data"] for each in parts(server, "artifacts", run) if each["type"] == "progress"] == [100]


def test_the_record_of_a_fit_that_misses(server, phases):
    ran, run, states = true_record(server, "short", phases, *QUICK, "--set", "max_samples=16")
    assert (ran.status, run["state_type"], run["state_name"], set(states)) == (3, "FAILED", "Missed", {"COMPLETED"})
    assert ran.json["advice"] in run["state"]["message"]


def test_the_record_of_a_fit_that_fails(server, phases, monkeypatch):
    def refuse(*_):
        raise StoreError("The disk is full.")

    monkeypatch.setattr("ttgc_flows.fitting.job.save_controller", refuse)
    ran, run, (*before, last) = true_record(server, "broken", phases, *QUICK)
    assert (ran.status, run["state_name"], run["state"]["message"]) == (1, "Failed", "The disk is full.")
    assert (set(before), last) == ({"COMPLETED"}, "FAILED")


def test_the_record_of_a_fit_that_is_cancelled(server, phases):
    """The cluster has no worker, so that nothing else can end the fit."""
    from distributed import LocalCluster

    def cancel():
        (run,) = wait_for(lambda: [run for run in named(server, "unwanted") if parts(server, "task_runs", run)])
        httpx.post(f"{server}/flow_runs/{run['id']}/set_state", json={"state": {"type": "CANCELLING"}}, timeout=60)

    threading.Thread(target=cancel, daemon=True).start()
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        ran, run, states = true_record(server, "unwanted", phases, "--scheduler", cluster.scheduler_address, *QUICK)
    assert (ran.status, run["state_type"], states[-1]) == (1, "CANCELLED", "CANCELLED")
    assert "cancelled in Prefect" in ran.err


def test_a_name_stays_text_in_the_artifacts_of_a_fit_and_its_report(server):
    assert cli("fit", pendulum_named("{my} <b>Arm</b> 5%"), "--out", "run", *QUICK).status == 0
    assert cli("report", "run", "--starts", 2).status == 0
    artifacts = {artifact["key"]: artifact["data"] for artifact in listed(server, "artifacts")}
    assert "<b>" not in artifacts["fit-my-b-arm-b-5"]
    assert "stabilises 2 of 2" in artifacts["report-my-b-arm-b-5"]


@contextmanager
def busy_at_first(server, refusals):
    """The server behind a relay, which answers 503 to a request that begins as one of `refusals`, once each."""
    port = httpx.URL(server).port

    def pass_on(source, target):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                if refusal := next(filter(data.startswith, refusals), None):
                    refusals.remove(refusal)
                    source.sendall(
                        b"HTTP/1.1 503 Busy\r\nRetry-After: 0.01\r\nContent-Length: 0\r\nConnection: close\r\n\r\n"
                    )
                    break
                target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    class Relay(BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as behind:
                threading.Thread(target=pass_on, args=[self.request, behind], daemon=True).start()
                pass_on(behind, self.request)

    with ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        relay.daemon_threads = True
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        try:
            with temporary_settings({PREFECT_API_URL: f"http://127.0.0.1:{relay.server_address[1]}/api"}):
                yield
        finally:
            relay.shutdown()


def test_a_sweep_on_a_busy_server_has_all_its_subflows_its_misses_and_its_table(server):
    Path("grid.toml").write_text(
        'name = "budgets"\nproblem = "lorenz"\n[fit]\nsampler = "sdre"\nverdict_starts = 0\nmax_samples = [16, 9000]'
    )
    refusals = [b"POST /api/task_runs/ ", b"POST /api/flow_runs/ ", b"POST /api/artifacts/ "] * 3
    with busy_at_first(server, refusals):
        ran = cli("sweep", "grid.toml", "--workers", 0, "--json")
    assert (ran.json["ran"], refusals, "not recording" in ran.err) == (2, [], False)
    (parent,) = named(server, "budgets")
    children = listed(server, "flow_runs", flow_runs={"parent_flow_run_id": {"any_": [parent["id"]]}})
    assert sorted((run["name"], run["state_name"], *run["tags"]) for run in [parent, *children]) == [
        ("budgets", "Missed", "lorenz"),
        ("max_samples=16", "Missed", "lorenz"),
        ("max_samples=9000", "Completed", "lorenz"),
    ]
    assert "Of 2 cases, 1 missed" in parent["state"]["message"]
    (table,) = [json.loads(each["data"]) for each in parts(server, "artifacts", parent) if each["type"] == "table"]
    assert [(row["max_samples"], row["converged"]) for row in table] == [(16, False), (9000, True)]


def test_a_large_sweep_has_a_task_for_each_fit(server):
    def prepare(case):
        def run(_, services):
            def fit():
                services.runner.log(f"round 1 of {case.label}")
                return services.runner.task("phase", lambda: {"error": 1 / case.axes["seed"], "samples": 1})

            ending = Ending.MISSED if case.axes["seed"] == 1 else Ending.MET
            return services.runner.flow("fit", case.label, {}, fit, outcome=lambda _: Outcome(ending))

        return Work(case.label, run)

    sweep = Sweep.plan(cases_of({"problem": "any", "fit": {"seed": list(range(17))}}, Path()), Path("out"), prepare)
    with prefect_runner() as runner:
        sweep.run("wide", Services([], Cluster(ClusterSettings(workers=0)), runner), None)
    (run,) = named(server, "wide")
    states = {task["name"]: task["state_name"] for task in parts(server, "task_runs", run)}
    assert states == {f"seed={seed}": "Completed" for seed in range(17)} | {"seed=0": "Failed", "seed=1": "Missed"}
    assert (run["state_name"], "division by zero" in run["state"]["message"]) == ("Failed", True)
    assert "round 1 of seed=5" in [log["message"] for log in parts(server, "logs", run)]


def test_parameters_beyond_prefects_limit_are_abridged_in_the_record(server):
    with prefect_runner() as runner:
        runner.flow("fit", "large", {"parameters": {"A": [0.123456789] * 60_000, "g": 2}}, lambda: None)
    (run,) = named(server, "large")
    assert run["state_name"] == "Completed"
    assert run["parameters"]["settings"]["parameters"] == {"A": "(780,000 bytes, not shown)", "g": 2}


def test_no_event_is_left_under_way_when_the_server_may_go(server, monkeypatch):
    monkeypatch.setattr(connection, "_POLL_SECONDS", 60)  # so the bar is sent only at the end
    with prefect_runner() as runner:
        runner.flow("fit", "last bar", {}, lambda: runner.progress_bar()(1.0, "done"))
    assert EventsWorker.drain_all(timeout=10) == (set(), set())
    assert [bar["data"] for bar in parts(server, "artifacts", *named(server, "last bar"))] == [100]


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


def test_a_changed_setting_promotes_no_worse_controller_and_a_changed_plant_gets_its_own(server):
    from ttgc_flows import scheduled_fit

    def run(parameters=None, **settings):
        state = scheduled_fit(str(PENDULUM), "out", parameters, settings, workers=0, return_state=True)
        return state.name, state.message, Path("out/latest").resolve(), len(list(Path("out").glob("2*")))

    rough = {"sampler": "sdre", "tol": 1e-3, "verdict_starts": 0}
    *_, first, _ = run(**rough)
    name, _, good, _ = run(gap=0.1)
    assert (name, good > first) == ("Completed", True)
    for _ in range(2):
        name, message, latest, folders = run(**rough)
        assert (name, latest, folders) == ("Failed", good, 3)
        assert "is worse than `latest`" in message
    assert run(gap=0.1)[::2] == ("Unchanged", good)
    assert run({"g": 3.71}, gap=0.1)[::3] == ("Completed", 4)
    assert load_controller("out/latest").problem.to_record()["parameters"]["g"] == 3.71


def test_a_schedule_refits_the_whole_controller_for_a_better_sensor(server):
    from ttgc_flows import scheduled_fit

    Path("cart.toml").write_text(GAUGED)
    for noise in (0.2, 0.001):
        summary = scheduled_fit("cart.toml", "out", {"noise.gauge": noise}, ROUGH, workers=0)
        assert summary["passed"]
    controller = load_controller("out/latest")
    assert (summary["solved"], controller.problem.sensors.noise.tolist()) == (0, [0.001])
    assert controller.start().step([0.4], [0.4], ahead=None) == pytest.approx([0])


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
        due = [client.create_flow_run_from_deployment(identity, state=Scheduled()) for _ in range(PAGE + 1)]
        with background(command, "log", PREFECT_API_URL=server) as serving:
            wait_for(lambda: "Serving" in Path("log").read_text() or not alive([serving]))
            serving.terminate()
            serving.wait(90)
        assert [client.read_flow_run(run.id).state.name for run in due] == ["Superseded"] * len(due)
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
