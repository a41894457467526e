import os
import tempfile

import pytest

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
)


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def pendulum_run(tmp_path_factory):
    """A finished run, which tests must not change."""
    from support import PENDULUM, cli

    run = tmp_path_factory.mktemp("pendulum")
    assert cli("fit", PENDULUM, "--out", run, "--direct", "--workers", 0).status == 0
    return run
