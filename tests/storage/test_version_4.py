"""A whole controller with its store: sensors, preview, dead time and limits. Run this file to write them, once."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ttgc
from ttgc.control.layout import Status
from ttgc_flows.cli import run_command
from ttgc_storage import load_controller

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-4"
FLAGS = ["--direct", "--workers=0", "--max-paths=16", "--set=verdict_starts=4", "--set=max_rank=2"]


def steps(run):
    """The control and the flags while the carriage runs into its speed limit, with one measurement lost."""
    running = load_controller(run).start()
    for sample in range(12):
        position = np.nan if sample == 5 else -0.9 + 0.075 * sample
        targets = 0.02 * np.arange(sample, sample + 5)
        yield [*running.step([position], targets[:1], ahead=targets[1:, None]), int(running.status)]


def test_version_4_files_still_open():
    run = shutil.copytree(FIXTURE, "run")
    expected = np.array(json.loads(Path(run, "expected.json").read_text()))
    assert np.array(list(steps(run))) == pytest.approx(expected, abs=1e-7)
    assert any(int(flags) & Status.FILTERED for flags in expected[:, 1])
    assert run_command(["store", "verify", run]) == 0
    assert ttgc.load_problem("run/problem.toml").line_digest == load_controller(run).problem.line_digest


if __name__ == "__main__":
    run_command(["fit", str(FIXTURE / "problem.toml"), "--out", str(FIXTURE), *FLAGS])
    shutil.rmtree(FIXTURE / "checkpoints")
    (FIXTURE / "expected.json").write_text(json.dumps(list(steps(FIXTURE))))
