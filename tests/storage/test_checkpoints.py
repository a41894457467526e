"""A closed-loop fit that is stopped, and what it leaves behind."""

import hashlib
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hasty import shorten_training
from support import HERE, cli

import ttgc
from ttgc.synthesis.loop.plan import LoopFit
from ttgc.synthesis.loop.rounds import Rounds
from ttgc.synthesis.loop.trainer import Trainer
from ttgc_flows.errors import Stopped
from ttgc_storage import checkpoints
from ttgc_storage.checkpoints import Checkpoints
from ttgc_storage.controllers import load_run
from ttgc_storage.plain import flatten, rebuild

PROBLEM = """import ttgc
problem = ttgc.Problem(lambda x, u: [x[1], x[0] ** 3 + u[0]], states=2, controls=1, domain=(-1, 1), bounds=9)
"""
SETTINGS = ["--gap", 1e-7, "--max-paths", 1000, "--set", "verdict_starts=10"]
POINTS = np.linspace([-1, 0.5], [0.7, -1], 9)


def fit(rounds=None, folder=Path()):
    """Stopped after so many rounds in all. Returns what it said, and the numbers of the rounds that it trained."""
    (folder / "mine.py").write_text(PROBLEM)
    trained, step, train = [], LoopFit.step, Rounds.__call__

    def stopping(fit, state):
        if len(state.rounds) == rounds:
            raise Stopped(2)
        return step(fit, state)

    def counting(rounds, context, state):
        trained.append(len(state.rounds) + 1)
        return train(rounds, context, state)

    with pytest.MonkeyPatch.context() as patch:
        shorten_training(patch)
        patch.setattr(LoopFit, "step", stopping)
        patch.setattr(Rounds, "__call__", counting)
        patch.setattr(checkpoints, "BLOCK", 2**16)
        ran = cli("fit", f"{folder}/mine.py:problem", "--out", folder / "run", *SETTINGS, *HERE)
    assert ran.status == (3 if rounds is None else 130), ran.err
    return ran.err, trained


def controls(run="run"):
    return load_run(run)[0](POINTS).tolist()


def steps():
    return sorted(Path("run/checkpoints").glob("*/step-*"))


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stopped")
    assert fit(2, folder)[1] == [1, 2]
    return folder / "run"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    assert fit(None, folder)[1][:3] == [1, 2, 3]
    return folder / "run"


def test_a_stopped_fit_goes_on_without_its_store_to_the_same_controller(stopped, finished):
    shutil.copytree(stopped / "checkpoints", "run/checkpoints")
    said, trained = fit()
    assert ("from the checkpoint after round 2" in said, trained[0]) == (True, 3)
    assert controls() == controls(finished)
    assert load_run("run")[1]["history"] == load_run(finished)[1]["history"]
    assert len(steps()) == 1


def test_a_finished_fit_is_not_trained_again(finished, monkeypatch):
    shutil.copytree(finished, "run")
    monkeypatch.delattr(Trainer, "with_value")
    assert fit()[1] == []
    assert controls() == controls(finished)
    assert load_run("run")[1]["gap_p90"] == load_run(finished)[1]["gap_p90"]


def test_a_damaged_checkpoint_is_reported_and_the_one_before_it_serves(stopped):
    shutil.copytree(stopped, "run")
    steps()[-1].write_bytes(steps()[-1].read_bytes()[:-1])
    said, trained = fit(2)
    assert ("step-2 is passed over: it is damaged" in said, trained) == (True, [2])
    assert controls() == controls(stopped)


def test_with_every_checkpoint_lost_an_early_round_does_not_replace_a_better_one(stopped):
    shutil.copytree(stopped, "run")
    for block in steps()[0].parent.glob("?" * 64):
        block.write_bytes(b"")
    said, trained = fit(1)
    assert (said.count("is passed over: its block"), trained) == (2, [1])
    assert controls() == controls(stopped)


def test_a_fit_that_never_does_as_well_again_ends_with_the_saved_controller(stopped, monkeypatch):
    shutil.copytree(stopped, "run", ignore=shutil.ignore_patterns("checkpoints"))
    monkeypatch.setattr(Trainer, "trained", lambda trainer, *_: trainer)
    fit()
    assert controls() == controls(stopped)
    assert load_run("run")[1]["settled"] == 1


def opened(run):
    controller, summary = load_run(shutil.copytree(run, "run"))
    return Checkpoints(Path("run"), summary["identity"], controller.problem)


def test_what_an_array_had_is_not_written_again(finished):
    state = (kept := opened(finished)).load()
    rows = np.random.default_rng(0).random((checkpoints.BLOCK // 8, 3))
    written = []
    for count in (len(rows) // 2, len(rows)):
        kept.save(replace(state, optimal=rows[:count]))
        written.append({path: path.stat().st_ino for path in steps()[0].parent.glob("?" * 64)})
    assert [len(each) for each in written] == [1, 3]
    assert written[0].items() <= written[1].items()
    assert np.array_equal(kept.load().optimal, rows)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        (b'"version": 2', b'"version": 99', "format version 99"),
        (b'"misses"', b'"other"', "cannot go on from it"),
        (b'"Trial"', b'"decimal.DecimalTuple"', "no part of a fit"),
        (b'"Trial"', b'"LoopFit"', "no part of a fit"),
    ],
)
def test_a_checkpoint_of_another_make_is_passed_over(finished, caplog, old, new, said):
    kept = opened(finished)
    body = steps()[0].read_bytes().partition(b"\n")[2].replace(old, new)
    steps()[0].write_bytes(hashlib.sha256(body).hexdigest().encode() + b"\n" + body)
    assert kept.load() is None
    assert said in caplog.text


def test_plain_values_come_back_as_they_were():
    problem = ttgc.problems.lorenz()
    value = {1: (np.inf, 2**100, None, [np.float32(0.1), True]), "keys": frozenset([b"", b"ab\0"]), "": frozenset()}
    assert repr(rebuild(*flatten(value[1], problem), problem)) == repr(value[1])
    assert rebuild(*flatten(value, problem), problem) == value
    with pytest.raises(TypeError, match="function cannot be saved"):
        flatten(fit, problem)
