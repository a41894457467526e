import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
from prefect.settings import PREFECT_API_URL, temporary_settings
from support import PENDULUM, ROOT, TTGC, alive, background, cli, free_port, listening, wait_for

from ttgc_storage import load_controller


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


def test_a_fit_needs_no_set_up_and_leaves_no_process():
    with background([*TTGC, "fit", PENDULUM, "--out", "run", "--workers", 1], "log") as driver:
        wait_for(lambda: any(Path("run").glob("samples.zarr/*/segments")) or not alive([driver]))
        children = driver.children(recursive=True)
        commands = [" ".join(child.cmdline()) for child in children]
        assert driver.wait(200) == 0, Path("log").read_text()
        wait_for(lambda: not alive(children), 20)
    assert any("prefect.server" in command for command in commands)
    assert "Traceback" not in Path("log").read_text()
    assert load_controller("run").problem.name == "pendulum"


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
        "--workers",
        1,
        "--name",
        "often",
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
    assert "Traceback" not in Path("log").read_text()
    assert load_controller("out/latest").problem.name == "pendulum"


def test_a_fit_and_its_report_are_flows_with_tasks_and_artifacts(server):
    Path("mine.toml").write_text(PENDULUM.read_text().replace('"pendulum"', '"{my} <b>Arm</b> 5%"'))
    assert cli("fit", "mine.toml", "--out", "run", "--workers", 0, "--json").json["converged"]
    assert cli("report", "run", "--starts", 2).status == 0
    artifacts = {artifact["key"]: artifact for artifact in listed(server, "artifacts")}
    summary = artifacts["fit-my-b-arm-b-5"]
    assert "<b>" not in summary["data"]
    assert "stabilised all 2" in artifacts["report-my-b-arm-b-5"]["data"]
    of_the_fit = {"flow_runs": {"id": {"any_": [summary["flow_run_id"]]}}}
    assert [each["data"] for each in listed(server, "artifacts", **of_the_fit) if each["type"] == "progress"] == [100]
    assert listed(server, "flow_runs", **of_the_fit)[0]["state_type"] == "COMPLETED"
    wait_for(lambda: {task["name"] for task in listed(server, "task_runs", **of_the_fit)} >= {"sketch 1", "save"}, 60)


def test_the_fits_of_a_sweep_are_subflows_on_one_cluster(server):
    Path("grid.toml").write_text('name = "gammas"\nproblem = "lorenz"\n[parameters]\ngamma = [1, 0.1, 0.01]')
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

    call = "import ttgc_flows; ttgc_flows.scheduled_fit('two-d-bounded', 'out', workers=0)"
    with (
        background([sys.executable, "-c", call], "log", PREFECT_API_URL=server) as first,
    ):
        wait_for(lambda: any(Path("out").glob("samples.zarr/*/segments")))
        first.suspend()
        assert scheduled_fit(str(PENDULUM), "out", workers=0, return_state=True).name == "Skipped"
        first.kill()
        first.wait()
        assert scheduled_fit(str(PENDULUM), "out", workers=0)["passed"]
    assert load_controller("out/latest").problem.name == "pendulum"


def test_each_run_rereads_the_file_and_a_failed_one_leaves_latest_alone(server):
    from ttgc_flows import scheduled_fit

    shutil.copy(PENDULUM, "mine.toml")
    assert scheduled_fit("mine.toml", "out", workers=0)["passed"]
    good = Path("out/latest").resolve()
    Path("mine.toml").write_text(PENDULUM.read_text() + "[fit]\nmax_samples = 16")
    assert "sample budget" in scheduled_fit("mine.toml", "out", workers=0, return_state=True).message
    assert Path("out/latest").resolve() == good < max(Path("out").resolve().glob("2*"))


def test_the_example_runs_on_a_work_pool(server, tmp_path):
    shutil.copytree(ROOT / "examples", "examples")
    environment = os.environ | {"PREFECT_API_URL": server, "PROJECT": str(tmp_path)}
    for command in (
        "work-pool create fits --type process",
        "deploy --prefect-file examples/prefect.yaml --all",
        "deployment run ttgc-scheduled-fit/pendulum --param workers=0",
        "worker start --pool fits --run-once",
    ):
        subprocess.run(
            [sys.executable, "-m", "prefect", "--no-prompt", *command.split()], env=environment, check=True, timeout=200
        )
    assert load_controller("runs/nightly/latest").problem.name == "pendulum"
