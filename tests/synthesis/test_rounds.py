"""The steps of a closed-loop fit, and each way in which it stops."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import example

import ttgc
from ttgc.control.controller import law_of
from ttgc.evaluation.examiner import Examiner
from ttgc.evaluation.path_source import PathSource, Purpose
from ttgc.evaluation.starts import Starts
from ttgc.fit.search import Monitor
from ttgc.synthesis.loop.rounds import LoopFit
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.synthesis.options import SynthesisOptions

CUBIC = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-0.8, 0.8))
QUICK = {"sampler": "paths", "verdict_starts": 20}


def spoil_verdicts(monkeypatch, count, factor):
    """The first verdicts find the controller's costs `factor` times as high, and LQR's infinite unless that is huge."""
    draws, verdict = [], Examiner.verdict

    def spoiled(examiner, controller, draw):
        draws.append(draw)
        true = verdict(examiner, controller, draw)
        lqr_costs = true.lqr_costs if factor > 100 else np.inf * true.lqr_costs
        return replace(true, costs=factor * true.costs, lqr_costs=lqr_costs) if len(draws) <= count else true

    monkeypatch.setattr(Examiner, "verdict", spoiled)
    return draws


def test_a_step_depends_on_its_state_alone():
    problem = example("pendulum")

    def new_fit():
        examiner = Examiner(PathSource(problem, Purpose.VERDICT), Starts(problem), 10, 1e-3, Monitor())
        return LoopFit(PathSource(problem, Purpose.FIT), examiner, SynthesisOptions(sampler="paths", gap=1e-3))

    fit = new_fit()
    state = fit.step(fit.init(0))
    here = fit.step(state)
    elsewhere = new_fit().step(pickle.loads(pickle.dumps(state)))
    assert len(here.rounds) == 2
    assert here.rounds == elsewhere.rounds
    assert np.array_equal(here.latest.costs, elsewhere.latest.costs)


def test_without_any_path_the_controller_is_lqr():
    problem = ttgc.Problem(lambda x, u: x + u, states=1, controls=1, domain=(-1e4, 1e4), bounds=1)
    result = ttgc.synthesize(problem, max_paths=16, verdict_starts=3)
    assert result.stop_reason == "no_paths"
    assert result.controller([0.1]) == pytest.approx([-0.1 * (1 + np.sqrt(2))])


def test_a_fit_that_gains_nothing_stalls(monkeypatch):
    monkeypatch.setattr(Trainer, "trained", lambda trainer, *_: trainer)
    monkeypatch.setattr(Trainer, "grown", lambda trainer, *_: trainer)
    result = ttgc.synthesize(CUBIC, **QUICK)
    assert result.stop_reason == "gap_stalled"
    assert len(result.history) == 6


def test_a_fit_goes_on_after_a_missed_verdict_and_is_judged_on_new_starts(monkeypatch):
    draws = spoil_verdicts(monkeypatch, 1, 1.1)
    result = ttgc.synthesize(CUBIC, **QUICK)
    assert result.converged
    assert draws == [0, 1]
    assert len(result.history) >= 2
    assert law_of(result.controller).region.draw == 1


def test_three_missed_verdicts_end_the_fit(monkeypatch):
    draws = spoil_verdicts(monkeypatch, 9, 1.1)
    assert ttgc.synthesize(CUBIC, **QUICK).stop_reason == "verdict"
    assert draws == [0, 1, 2]


def test_a_controller_that_is_worse_than_lqr_gives_way_to_it(monkeypatch):
    spoil_verdicts(monkeypatch, 1, 1e3)
    result = ttgc.synthesize(CUBIC, starts=np.linspace(-0.8, 0.8, 100)[:, None].tolist(), **QUICK)
    assert result.controller([0.7]) == pytest.approx([-0.7])
    assert result.verdict.costs == pytest.approx(result.verdict.lqr_costs, rel=1e-6)
    assert not result.converged
