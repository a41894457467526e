"""Saving and loading, whatever the file system, the operating system and Zarr's configuration."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path

import faulty
import numpy as np
import pytest
import zarr
from support import HERE, PENDULUM, cli

import ttgc
from ttgc.runtime.locks import locked
from ttgc_storage import CachedSampler, load_controller, save_controller

POINTS = np.array([[0.5, 1.0], [-1.0, 2.0]])


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP], ids=errno.errorcode.get)
def without_locks(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_a_controller_is_saved_where_there_are_no_locks(pendulum_run, without_locks):
    controller = load_controller(pendulum_run)
    for _ in range(2):
        save_controller(controller, "run")
    assert np.array_equal(load_controller("run")(POINTS), controller(POINTS))


def test_runs_still_exclude_each_other_where_there_are_no_locks(without_locks):
    with locked(Path("lock"), 0):
        code = locked(Path("lock"), 0)
        with pytest.raises(TimeoutError, match="lock"):
            code.__enter__()
    if not (child := os.fork()):
        with locked(Path("lock"), 0):
            os._exit(7)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
    with locked(Path("lock"), 0):  # the holder died
        pass


@pytest.mark.parametrize("setting", [{"default_zarr_format": 2}, {"array.order": "F"}])
def test_zarrs_configuration_does_not_change_the_formats(pendulum_run, setting):
    controller = load_controller(pendulum_run)
    with zarr.config.set(setting):
        save_controller(controller, "run")
        assert np.array_equal(load_controller("run")(POINTS), controller(POINTS))
        CachedSampler(faulty.bowl, "store", name="bowl")(POINTS)
    cache = CachedSampler(faulty.bowl, "store", name="bowl")
    assert np.array_equal(cache(POINTS)[1], 2 * POINTS)
    assert cache.solved == 0


@pytest.mark.parametrize("url", ["s3://bucket/x", "gs://bucket/x", "HTTPS://host/x"])
def test_no_output_goes_to_a_folder_named_like_a_url(pendulum_run, tmp_path, url):
    for command in (
        ["fit", PENDULUM, *HERE, "--out", url],
        ["sweep", "grid.toml", *HERE, "--out", url],
        ["serve", PENDULUM, "--interval", 60, "--out", url],
        ["reproduce", "lorenz", *HERE, "--out", url],
        ["report", pendulum_run, "--direct", "--out", f"{url}.html"],
        ["export", pendulum_run, "--c", url],
        ["simulate", pendulum_run, "--x0", "1,0", "--csv", f"{url}.csv"],
        ["simulate", pendulum_run, "--x0", "1,0", "--plot", f"{url}.png"],
        ["store", "export", pendulum_run, f"{url}.csv"],
    ):
        ran = cli(*command)
        assert (ran.status, ran.err.count(url), ran.err.count("must be a local path")) == (2, 1, 1), command
    with pytest.raises(ttgc.InputError, match="URL"):
        save_controller(load_controller(pendulum_run), url)
    with pytest.raises(ttgc.InputError, match="URL"):
        CachedSampler(faulty.bowl, Path(url), name="bowl")
    assert not list(tmp_path.iterdir())


def test_a_tilde_and_a_file_url_are_local(pendulum_run, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    for place in ("~/first", f"file://{tmp_path}/second"):
        assert cli("export", pendulum_run, f"--c={place}").status == 0
    assert sorted(map(str, Path().glob("**/*.h"))) == ["first/controller.h", "second/controller.h"]


def test_a_controller_runs_without_kill_signals_process_groups_or_links(pendulum_run):
    code = """
import os, signal, sys
del signal.SIGKILL, os.killpg, os.setsid, os.setpgid, os.getpgid
def no_links(*_, **__):
    raise OSError("no symbolic links")
os.symlink = no_links
import ttgc_storage
print(ttgc_storage.load_controller(sys.argv[1])([0.5, 1.0])[0])
"""
    said = subprocess.check_output([sys.executable, "-c", code, pendulum_run], text=True)
    assert float(said) == load_controller(pendulum_run)(POINTS[0])[0]
    assert not any(path.is_symlink() for path in pendulum_run.rglob("*"))
