"""Stored checkpoints must keep resuming. Run this file to write one of the present format, once, before its release."""

import json
import shutil
import tarfile
import tempfile
from pathlib import Path

import pytest
from hasty import shorten_training

import ttgc
from ttgc.synthesis.loop.journal import Journal
from ttgc.synthesis.loop.state import Phase
from ttgc.synthesis.options import SynthesisOptions
from ttgc.synthesis.synthesize import Synthesiser
from ttgc_flows.cli import run_command
from ttgc_flows.fitting.job import FitJob
from ttgc_storage.checkpoints import Checkpoints
from ttgc_storage.controllers import load_run
from ttgc_storage.stored_types import VERSION

FIXTURES = Path(__file__).parents[1] / "fixtures"
PROBLEM = "import ttgc\nproblem = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-1, 1), bounds=5)"
SETTINGS = {"max_paths": 16, "verdict_starts": 10, "gap": 0.05}


def source(folder):
    (folder / "cubic.py").write_text(PROBLEM)
    return f"{folder}/cubic.py:problem"


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_version_resumes(version):
    shutil.copytree(FIXTURES / f"checkpoint-{version}", "run")
    flags = [f"--set={name}={value}" for name, value in SETTINGS.items()]
    assert run_command(["fit", source(Path()), "--out", "run", "--direct", *flags]) == 0
    controller, summary = load_run("run")
    assert (summary["solved"], summary["paths"]) == (0, 16)
    assert ttgc.assess(controller.problem, controller, 10).gap_p90 < 0.05


@pytest.mark.parametrize("kind", ["ideal", "sampled", "constrained", "stored"])
def test_version_1_goes_on_from_each_phase(monkeypatch, kind):
    shorten_training(monkeypatch)
    with tarfile.open(FIXTURES / "checkpoint-1-phases.tar.xz") as archive:
        archive.extractall(filter="data")
    problem = ttgc.load_problem(f"{kind}/problem.toml")
    options = SynthesisOptions(sampler="paths", max_paths=48, verdict_starts=4, gap=0.05)
    for phase, expected in json.loads(Path(kind, "expected.json").read_text()).items():
        journal = Journal()
        journal.resumed = state = Checkpoints(Path(kind), phase, problem).load()
        assert state.phase == ("stored_round" if kind == "stored" else phase)
        assert (len(state.rounds), state.paths) == (expected["rounds"], expected["paths"])
        result = Synthesiser(problem, options, journal=journal).run()
        assert result.history[: len(state.rounds)] == state.rounds
        assert result.verdict.settled == 1
        if phase == "done":
            assert result.verdict.gaps.max() == pytest.approx(expected["gap_max"])


class Unfinished(Journal):
    def __init__(self, checkpoints):
        self.checkpoints = checkpoints

    def record(self, state):
        if state.phase != Phase.DONE:
            self.checkpoints.save(state)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        job = FitJob.prepare(source(Path(folder)), {}, SETTINGS)
    fixture = FIXTURES / f"checkpoint-{VERSION}"
    shutil.rmtree(fixture, ignore_errors=True)
    Synthesiser(job.problem, job.options, journal=Unfinished(Checkpoints(fixture, job.identity, job.problem))).run()
