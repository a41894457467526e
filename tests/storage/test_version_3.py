"""A sampled, constrained and scheduled controller with its store. Run this file to write them, once, before release."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import ttgc
from ttgc.synthesis.loop.plan import LoopFit
from ttgc.synthesis.loop.trainer import Trainer
from ttgc_flows.cli import run_command
from ttgc_storage import load_controller

FIXTURE = Path(__file__).parents[1] / "fixtures" / "version-3"
FLAGS = ["--direct", "--workers=0", "--max-paths=16", "--set=verdict_starts=4", "--set=max_rank=4"]
INPUTS = {"x": [[0.9, -0.7], [-0.5, 0.78], [7, 0]], "p": [[0.2], [-0.1], [0]], "last": [[-0.5], [0.3], [1]]}


def controls(run):
    return load_controller(run)(INPUTS["x"], INPUTS["p"], last=INPUTS["last"])


def test_version_3_files_still_open():
    run = shutil.copytree(FIXTURE, "run")
    assert controls(run) == pytest.approx(np.array(json.loads(Path(run, "expected.json").read_text())), rel=1e-8)
    assert run_command(["store", "verify", run]) == 0
    assert ttgc.load_problem("run/problem.toml").digest == load_controller(run).problem.digest


def test_a_constrained_fit_goes_on_from_a_checkpoint_to_the_same_controller(monkeypatch):
    command = ["fit", str(FIXTURE / "problem.toml"), *FLAGS[:3], "--set=verdict_starts=60", "--gap=1e-5", "--out"]
    assert run_command([*command, "whole"]) == 3  # sixteen paths are too few
    step = LoopFit.step

    def interrupted(fit, state):
        if state.rounds:
            raise KeyboardInterrupt
        return step(fit, state)

    monkeypatch.setattr(LoopFit, "step", interrupted)
    assert run_command([*command, "stopped"]) == 130
    monkeypatch.setattr(LoopFit, "step", step)
    monkeypatch.delattr(Trainer, "start")
    assert run_command([*command, "stopped"]) == 3
    assert np.array_equal(controls("whole"), controls("stopped"))


if __name__ == "__main__":
    run_command(["fit", str(FIXTURE / "problem.toml"), "--out", str(FIXTURE), *FLAGS])
    shutil.rmtree(FIXTURE / "checkpoints")
    (FIXTURE / "expected.json").write_text(json.dumps(controls(FIXTURE).tolist()))
