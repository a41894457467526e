"""A fit ends with the smallest train that is as good as the large one."""

from dataclasses import replace

import numpy as np
import pytest
from hasty import shorten_training
from support import example

import ttgc
from ttgc.control.controller import law_of
from ttgc.synthesis.loop import screening, shrinking
from ttgc.synthesis.loop.first_form import Size, first_form, grown_to
from ttgc.synthesis.loop.trainer import Trainer
from ttgc.tt.gain import GainTrain
from ttgc_flows.fitting.job import FitJob

CUBIC = ttgc.Problem(lambda x, u: x**3 + u, states=1, controls=1, domain=(-0.8, 0.8))
QUICK = {"sampler": "paths", "verdict_starts": 20}


def size(result):
    return Size.of(law_of(result.controller).control)


@pytest.fixture
def large_first(monkeypatch):
    shorten_training(monkeypatch)
    monkeypatch.setattr(shrinking, "_FIRST_TRIES", 0)


def test_a_mild_plant_needs_no_large_train(monkeypatch):
    """The optimal control of x' = x^3 + u is known in closed form."""
    monkeypatch.delattr(Trainer, "trained")
    result = ttgc.synthesize(CUBIC, **QUICK)
    assert (result.converged, size(result)) == (True, (4, 7, 2))
    x = np.linspace(-0.8, 0.8, 8)[:, None]
    assert result.controller(x) == pytest.approx(-(x**3) - x * np.sqrt(1 + x**4), rel=0.02)


def test_a_quarter_of_the_numbers_costs_under_a_fifth_of_the_gap():
    problem = example("van-der-pol")
    small, large = (ttgc.synthesize(problem, verdict_starts=50, shrink=each) for each in (True, False))
    assert small.converged
    assert small.verdict.gap_p90 <= large.verdict.gap_p90 + 0.002
    assert law_of(small.controller).control.cores.size <= law_of(large.controller).control.cores.size / 4


def test_a_train_that_meets_the_gap_but_is_clearly_worse_is_passed_over(large_first, monkeypatch):
    """Without training it is LQR, whose gap is within 30% here, and far over a fifth of that."""
    small_train = Trainer.small_train

    def untrained_at_rank_2(trainer, wanted, *given):
        train = small_train(trainer, wanted, *given)
        return replace(train, outward=train.outward * (wanted.rank > 2))

    monkeypatch.setattr(Trainer, "small_train", untrained_at_rank_2)
    result = ttgc.synthesize(CUBIC, gap=0.3, **QUICK)
    assert 0.06 < result.verdict.lqr_gap_p90 < 0.27
    assert size(result).rank == 4


def test_a_train_that_loses_a_start_which_the_large_one_keeps_is_passed_over(large_first, monkeypatch):
    def fails(search, context, state, controller, starts):
        return (starts[:, 0] > 0.79) | ((starts[:, 0] < -0.79) & (max(controller.ranks) == 2))

    monkeypatch.setattr(screening.Search, "fails", fails)
    monkeypatch.setattr(screening.Search, "is_due", lambda *_: False)
    assert size(ttgc.synthesize(CUBIC, **QUICK)).rank == 4


@pytest.mark.parametrize(("is_trained", "rank"), [(True, 4), (False, 8)])
def test_between_limits_a_small_train_stands_in_if_it_is_as_good(large_first, monkeypatch, is_trained, rank):
    small_train = Trainer.small_train
    if not is_trained:
        monkeypatch.setattr(
            Trainer, "small_train", lambda *given: replace(t := small_train(*given), outward=0 * t.outward)
        )
    walled = ttgc.Problem(
        lambda x, u: x**3 + u, states=["x"], controls=1, domain=(-0.8, 0.8), bounds={"x": 1}, sample_time=0.05
    )
    result = ttgc.synthesize(walled, **QUICK)
    assert (result.converged, size(result).rank) == (True, rank)


def test_a_train_grows_to_any_larger_size_as_the_same_function():
    random = np.random.default_rng(0)
    inputs = random.normal(size=(50, 4))
    train = first_form(GainTrain.linear(random.normal(size=(3, 2)), 1), np.eye(3), Size(2, 7, 2), inputs, random)
    train = replace(train, cores=train.cores + random.normal(size=train.cores.shape))
    grown = grown_to(train, Size(8, 19, 4), np.eye(3), inputs, random)
    assert Size.of(grown) == (8, 19, 4)
    assert grown(inputs) == pytest.approx(train(inputs))


def test_the_setting_makes_it_another_fit():
    assert len({FitJob.prepare("van-der-pol", {}, {"shrink": each}).identity for each in (True, False)}) == 2
