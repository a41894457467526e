import os
import tempfile
from pathlib import Path

import pytest
from startup import sitecustomize

_HOME = tempfile.TemporaryDirectory(prefix="ttgc-tests-", ignore_cleanup_errors=True)
for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "DASK_"))]:
    del os.environ[name]
os.environ.update(
    PREFECT_HOME=_HOME.name,
    DO_NOT_TRACK="1",
    PREFECT_SERVER_ANALYTICS_ENABLED="false",
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY="false",
    OPENBLAS_NUM_THREADS="1",
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="false",
    NO_PROXY="127.0.0.1",
    PYTHONPATH=os.pathsep.join(filter(None, [str(Path(sitecustomize.__file__).parent), os.environ.get("PYTHONPATH")])),
)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def run_of(tmp_path_factory):
    """The finished run of an example, which tests must not change. The test processes share it."""
    from filelock import FileLock
    from support import EXAMPLES, HERE, cli

    base = tmp_path_factory.getbasetemp()
    shared = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base

    def run_of(name, *flags):
        run = shared / "-".join([name, *map(str, flags)])
        with FileLock(f"{run}.lock"):
            if not (run / "controller.zarr").exists():
                ran = cli("fit", EXAMPLES / f"{name}.toml", "--out", run, *flags, *HERE)
                assert ran.status == 0, ran.out + ran.err
        return run

    return run_of


@pytest.fixture(scope="session")
def pendulum_run(run_of):
    """A box fit."""
    return run_of("pendulum", "--sampler", "sdre")
