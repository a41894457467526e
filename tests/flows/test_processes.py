"""Drivers, schedulers and workers as processes of their own."""

import datetime
import json
import os
import resource
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import dask
import faulty
import numpy as np
import pytest
from distributed import Client, LocalCluster
from measuring import inside
from support import HERE, PENDULUM, SDRE, TTGC, alive, background, cli, free_port, listening, shell, wait_for

import ttgc
from ttgc_flows import DaskSampler, ServiceError
from ttgc_flows.solving.cluster import cluster_from_configuration
from ttgc_storage import load_controller

POINTS = np.column_stack([np.arange(40.0), np.ones(40)])
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
LONG_FIT = ["fit", "cucker-smale", "--sampler", "pmp", "--set", "verdict_starts=0", "--direct", "--json"]


def segments(run):
    return len(list(Path(run).glob("samples.zarr/*/segments/*-*/c.0.0")))


def test_a_worker_without_ttgc_is_refused_and_an_empty_cluster_times_out(tmp_path):
    (tmp_path / "ttgc_flows.py").write_text("raise ModuleNotFoundError('No module named ttgc_flows')")
    with LocalCluster(n_workers=0, **LOOPBACK) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(ServiceError, match="no worker"):
            DaskSampler(faulty.bowl, client, wait=0.5)(POINTS)
        with (
            background(worker(cluster.scheduler_address), "log", PYTHONPATH=str(tmp_path)),
            pytest.raises(ServiceError, match="A worker lacks ttgc"),
        ):
            DaskSampler(faulty.bowl, client)(POINTS)


def worker(address):
    return [
        sys.executable,
        "-m",
        "dask",
        "worker",
        address,
        "--host",
        "127.0.0.1",
        "--nthreads",
        1,
        "--no-dashboard",
        "--no-nanny",
        "--dashboard-address",
        "127.0.0.1:0",
    ]


def tls_settings(folder):
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=ttgc-test")
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day).sign(
        key, hashes.SHA256()
    )
    pem, file = serialization.Encoding.PEM, folder / "tls.pem"
    file.write_bytes(
        certificate.public_bytes(pem)
        + key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    keys = ["CA_FILE", "CLIENT__CERT", "SCHEDULER__CERT", "WORKER__CERT"]
    return {f"DASK_DISTRIBUTED__COMM__TLS__{key}": str(file) for key in keys}


def test_a_separate_cluster_over_tls_and_the_loss_of_its_scheduler(tmp_path):
    tls, address = tls_settings(tmp_path), f"tls://127.0.0.1:{(port := free_port())}"
    (elsewhere := tmp_path / "elsewhere").mkdir()
    Path("mine.py").write_text(
        "import ttgc\nproblem = ttgc.Problem(lambda x, u: [x[1], x[0]**3 + u[0]], states=2, controls=1, domain=(-1, 1))"
    )
    with ExitStack() as stack:
        command = [sys.executable, "-m", "dask", "scheduler", "--host", address, "--dashboard-address", "127.0.0.1:0"]
        scheduler = stack.enter_context(background(command, "scheduler.log", elsewhere, **tls))
        for number in range(2):
            stack.enter_context(background(worker(address), f"worker{number}.log", elsewhere, **tls))
        wait_for(lambda: listening(port))
        flags = ["--out", "run", "--gap", 0.1, "--scheduler", address, "--direct", "--json"]
        ran = shell("fit", "mine.py:problem", *flags, **tls)
        assert ran.json["solved"] == ran.json["samples"]
        assert ran.status == 0
        long_fit = [*TTGC, *LONG_FIT, "--out", "long", "--scheduler", address]
        driver = stack.enter_context(background(long_fit, "driver.log", **tls))
        wait_for(lambda: segments("long") > 2)
        scheduler.kill()
        assert driver.wait(150) == 1
    said = Path("driver.log").read_text()
    assert "scheduler is lost" in said
    assert "Traceback" not in said
    assert cli("store", "verify", "long").status == 0


def test_a_stopped_or_killed_driver_resumes_to_the_same_controller():
    kept = 0
    for number, workers in ((signal.SIGINT, 1), (signal.SIGTERM, 0), (signal.SIGKILL, 1)):
        with background([*TTGC, *LONG_FIT, "--out", "run", "--workers", workers], "log") as driver:
            before = segments("run")
            wait_for(lambda before=before: segments("run") > before + 1)
            children = driver.children(recursive=True)
            os.killpg(driver.pid, number) if number == signal.SIGINT else driver.send_signal(number)
            assert driver.wait(60) == (-9 if number == signal.SIGKILL else 128 + number)
            wait_for(lambda children=children: not alive(children), 20)
        assert len(children) >= workers
        assert "Traceback" not in Path("log").read_text()
        kept, earlier = cli("store", "verify", "run", "--json").json["samples"], kept
        assert kept > earlier
    assert cli(*LONG_FIT, "--out", "run", "--workers", 0).json["cached"] == kept
    problem, controller = ttgc.problems.cucker_smale(), load_controller("run")
    points = inside(problem, 20)
    assert np.array_equal(
        controller(points), ttgc.synthesize(problem, sampler="pmp", verdict_starts=0).controller(points)
    )
    by_sdre = ttgc.synthesize(problem, sampler="sdre", verdict_starts=0).controller
    costs = [ttgc.simulate(problem, law, points[0]).cost for law in (controller, by_sdre)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)


def test_a_second_fit_into_one_folder_is_refused_until_the_first_is_gone():
    second = ["fit", PENDULUM, "--out", "run", *SDRE, "--set", "verdict_starts=0", *HERE]
    with background([*TTGC, *LONG_FIT, "--out", "run", "--workers", 0], "log") as first:
        wait_for(lambda: segments("run"))
        first.suspend()
        ran = cli(*second)
    assert (ran.status, Path("run/controller.zarr").exists()) == (2, False)
    assert "Another fit is at work in run" in ran.err
    assert cli(*second).status == 0


def test_two_fits_write_one_store():
    common = [
        "fit",
        "cucker-smale",
        "-p",
        "agents=4",
        "--store",
        "store",
        "--json",
        *SDRE,
        *HERE,
        "--set",
        "verdict_starts=0",
    ]
    drivers = [
        subprocess.Popen([*TTGC, *common, "--out", seed, "--seed", seed], stdout=subprocess.PIPE) for seed in "01"
    ]
    results = [json.loads(driver.communicate(timeout=200)[0]) for driver in drivers]
    assert cli("store", "verify", "store").status == 0
    for seed, result in enumerate(results):
        again = cli(*common, "--out", "again", "--seed", seed).json
        assert (again["solved"], again["error"]) == (0, result["error"])


def test_a_full_disk_leaves_the_store_and_the_controller_intact():
    """A limit on the size of files stands in for the disk: writes fail part of the way through."""
    assert cli("fit", PENDULUM, "--out", "run", *SDRE, *HERE).status == 0
    command = [*TTGC, "fit", "cucker-smale", "-p", "agents=5", "--out", "run", *SDRE, *HERE]
    done = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000)),
    )
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "Cannot write to" in done.stderr
    assert cli("store", "verify", "run").status == 0
    assert load_controller("run").problem.name == "pendulum"


JOB = {"cores": 1, "memory": "2GB", "queue": "short", "scheduler-options": LOOPBACK}


@pytest.mark.parametrize(("name", "line"), [("slurm", "#SBATCH -p short"), ("pbs", "#PBS -q short")])
def test_job_scripts_come_from_dasks_configuration(name, line):
    with dask.config.set({"ttgc.cluster": JOB}), cluster_from_configuration(name) as cluster:
        assert line in cluster.job_script()
        assert cluster.scheduler_address in cluster.job_script()


def test_a_fit_through_a_stand_in_for_sbatch(tmp_path):
    scripts = {
        "sbatch": 'cp "$1" job; setsid sh job >job.log 2>&1 </dev/null & echo $!',
        "scancel": 'kill -9 -"$1"; touch cancelled',
    }
    for name, script in scripts.items():
        Path(name).write_text(f"#!/bin/sh\n{script}\n")
        Path(name).chmod(0o755)
    options = JOB | {"worker-extra-args": ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]}
    Path("dask.yaml").write_text(json.dumps({"ttgc": {"cluster": options}}))
    environment = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "DASK_CONFIG": str(tmp_path / "dask.yaml")}
    ran = shell(
        "fit",
        PENDULUM,
        "--out",
        "run",
        *SDRE,
        "--set=verdict_starts=0",
        "--cluster",
        "slurm",
        "--workers",
        1,
        "--direct",
        "--json",
        **environment,
    )
    assert ran.json["solved"] > 0
    assert "#SBATCH -p short" in Path("job").read_text()
    assert Path("cancelled").exists()


def test_any_cluster_class_can_be_named():
    options = {"n_workers": 0, "processes": False, "protocol": "tcp://", "threads_per_worker": 2} | LOOPBACK
    with dask.config.set({"ttgc.cluster": options}):
        ran = cli(
            "fit", PENDULUM, "--out", "run", *SDRE, "--cluster", "distributed.LocalCluster", "--workers", 1, "--direct"
        )
    assert ran.status == 0
    assert cli("fit", PENDULUM, "--out", "run", "--cluster", "threading.Thread", "--workers", 1).status == 2
