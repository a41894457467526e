"""A stored checkpoint of format 1 must keep resuming. Run this file to write it, once, before the format's release."""

import shutil
import tempfile
from pathlib import Path

import ttgc
from ttgc.synthesis.loop.journal import Journal
from ttgc.synthesis.loop.state import Phase
from ttgc.synthesis.synthesize import Synthesiser
from ttgc_flows.cli import run_command
from ttgc_flows.fitting.job import FitJob
from ttgc_storage.checkpoints import Checkpoints
from ttgc_storage.controllers import load_run

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint-1"
PROBLEM = "import ttgc\nproblem = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-1, 1), bounds=5)"
SETTINGS = {"max_paths": 16, "verdict_starts": 10, "gap": 0.05}


def source(folder):
    (folder / "cubic.py").write_text(PROBLEM)
    return f"{folder}/cubic.py:problem"


def test_a_checkpoint_of_version_1_resumes():
    shutil.copytree(FIXTURE, "run")
    flags = [f"--set={name}={value}" for name, value in SETTINGS.items()]
    assert run_command(["fit", source(Path()), "--out", "run", "--direct", *flags]) == 0
    controller, summary = load_run("run")
    assert (summary["solved"], summary["paths"]) == (0, 16)
    assert ttgc.assess(controller.problem, controller, 10).gap_p90 < 0.05


class Unfinished(Journal):
    def __init__(self, checkpoints):
        self.checkpoints = checkpoints

    def record(self, state):
        if state.phase != Phase.DONE:
            self.checkpoints.save(state)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        job = FitJob.prepare(source(Path(folder)), {}, SETTINGS)
    shutil.rmtree(FIXTURE, ignore_errors=True)
    Synthesiser(job.problem, job.options, journal=Unfinished(Checkpoints(FIXTURE, job.identity, job.problem))).run()
