"""The safety filter, and its quadratic program."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support import example

import ttgc
from ttgc.control.filter.program import Program, solve
from ttgc.control.layout import Status
from ttgc.control.loop_law import LoopLaw
from ttgc.evaluation.starts import Starts, Use
from ttgc.kernels.integration import Stepping
from ttgc.runtime.frames import Blocks, Scratch, opener, tail
from ttgc.runtime.jit import kernel
from ttgc.simulation.runs import run_from
from ttgc.synthesis.loop.filter_design import design_filter, first_filter, gated, longer

_program = opener(Program)


@kernel(lean=True, exact=True)
def _solve(block, rows, normals, misses, prices, x):
    solve(_program(block), rows, len(x), tail(normals, 0), tail(misses, 0), tail(prices, 0), tail(x, 0))


def least(weights, normals, misses, prices):
    """By qpOASES, with a slack for each row."""
    rows, n = normals.shape
    x, slack = ca.SX.sym("x", n), ca.SX.sym("slack", rows)
    program = {"x": ca.vertcat(x, slack), "g": misses + normals @ x - slack}
    program["f"] = ca.bilin(ca.DM(weights), x, x) / 2 + ca.dot(ca.DM(prices), slack) + 1e-10 * ca.sumsqr(slack)
    solver = ca.qpsol("least", "qpoases", program, {"printLevel": "none"})
    return np.ravel(solver(lbx=np.r_[np.full(n, -np.inf), np.zeros(rows)], ubg=0)["x"])[:n]


def test_the_program_agrees_with_an_independent_solver():
    random = np.random.default_rng(0)
    for _ in range(150):
        n, rows = random.integers(1, 9), random.integers(1, 30)
        normals = random.normal(size=(rows, n)) * 10 ** random.uniform(-1, 1, (rows, 1))
        normals[rows // 2] = random.choice([-1, 0, 2]) * normals[0]  # rows that conflict, say nothing, or repeat
        misses, prices = random.normal(size=rows) - random.choice([0, 1]), 10 ** random.uniform(-1, 3, rows)
        sizes = dict.fromkeys(
            ("multipliers", "is_active", "active", "shares", "basis", "triangle"), rows + (n + 1) ** 2
        )
        blocks = Blocks(Program, {"slight": 1e-12} | {name: Scratch(size) for name, size in sizes.items()})
        _solve(blocks.block, rows, normals.flatten(), misses.copy(), prices.copy(), x := np.empty(n))
        assert x == pytest.approx(least(np.eye(n), normals, misses, prices), abs=1e-5)


def filtered_lqr(problem, longest=False):
    law = replace(LoopLaw.lqr(problem), safety=first_filter(problem, 2))
    return ttgc.Controller(gated(list(longer(law))[-1] if longest else law))


def drawn_plant(random):
    """Linear and often unstable, with limits on all states, which compete for two controls."""
    A, B = random.normal(size=(3, 3)), random.normal(size=(3, 2))
    problem = ttgc.Problem(
        lambda x, u: A @ x + B @ u, states=["a", "b", "c"], controls=["u", "w"], domain=(-1, 1), R=3, sample_time=0.1,
        bounds={"a": 1, "b": 1, "c": 1, "u": 4, "w": 4}, rates={"u": 40, "w": 30},
        constraints={"sum": lambda x, u: u[0] + u[1] - 5},
    )  # fmt: skip
    return problem, scipy.linalg.expm(0.1 / 8 * np.block([[A, B], [np.zeros((2, 5))]]))


def peak(flow, x, u):
    """Of the states within a sample, and where they end."""
    states = [(np.linalg.matrix_power(flow, k) @ np.r_[x, u])[:3] for k in range(1, 9)]
    return np.abs(states).max(), states[-1]


def can_keep(flow, x, last):
    """Whether any two lawful controls keep the whole margin for two samples, by a linear program."""
    maps = [np.linalg.matrix_power(flow, k)[:3] for k in range(1, 9)]
    first = [np.hstack([each, np.zeros((3, 2))]) for each in maps]
    states = np.vstack(first + [each[:, :3] @ first[-1] + np.hstack([np.zeros((3, 5)), each[:, 3:]]) for each in maps])
    moves, sums = np.eye(4) - np.eye(4, k=-2), np.kron(np.eye(2), [1, 1])
    before, reach = np.r_[last, 0, 0], np.tile([4, 3], 2)
    rows = np.vstack([states[:, 3:], -states[:, 3:], moves, -moves, sums])
    ends = np.r_[0.98 - states[:, :3] @ x, 0.98 + states[:, :3] @ x, reach + before, reach - before, 5, 5]
    return scipy.optimize.linprog(np.zeros(4), rows, ends, bounds=(-4, 4)).success


def test_on_drawn_plants_it_keeps_what_can_be_kept_and_says_when_it_cannot():
    assert sum(rescues_on_drawn_plant(seed) for seed in range(6)) > 10


def rescues_on_drawn_plant(seed):
    random = np.random.default_rng(seed)
    problem, flow = drawn_plant(random)
    controller, plain = filtered_lqr(problem), ttgc.Controller(LoopLaw.lqr(problem))
    rescued = 0
    for start in random.uniform(-0.97, 0.97, (40, 3)):
        running, x, last = controller.start(), start, np.zeros(2)
        for _ in range(12):
            u, wish = running.step(x), plain(x, last=last)
            assert np.abs(u).max() <= 4 and u.sum() <= 5 and (np.abs(u - last) <= [4, 3]).all()
            assert Status.FILTERED in running.status or np.array_equal(u, wish)
            top, following = peak(flow, x, u)
            if top > 1:
                assert Status.LIMIT_LOST in running.status and not can_keep(flow, x, last)
                break
            rescued += peak(flow, x, wish)[0] > 1
            x, last = following, u
    return rescued


def test_where_the_gate_skips_the_look_ahead_that_would_have_changed_nothing():
    problem, _ = drawn_plant(random := np.random.default_rng(5))
    law = replace(LoopLaw.lqr(problem), safety=first_filter(problem))
    x, last = random.uniform(-1, 1, (5000, 3)) * random.random((5000, 1)), random.uniform(-2, 2, (5000, 2))
    assert np.array_equal(ttgc.Controller(gated(law))(x, last=last), ttgc.Controller(law)(x, last=last))
    assert gated(law).safety.reach.max() < 3  # so it is open within a third of a half-width


def test_a_long_look_ahead_makes_lqr_brake_in_time_behind_a_delay():
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["x", "v"], controls=["u"], domain=(-1, 1), bounds={"x": 1, "u": 2}, R=30,
        sample_time=0.1, delay=0.05,
    )  # fmt: skip
    verdict = ttgc.assess(problem, filtered_lqr(problem, longest=True), [[0.5, 1.0], [-0.6, -0.9], [0.9, 0.3]])
    assert (verdict.unreachable, verdict.kept, verdict.lqr_kept) == (0, 1, 0)
    assert -0.02 < verdict.excess_max < 0


@pytest.mark.parametrize(
    ("limits", "samples"),
    [
        ({"bounds": {"u": 20, "v": 0.3}}, 1),
        ({"bounds": {"u": 1, "v": 0.3}}, 2),  # too weak
        ({"bounds": {"u": 20, "v": 0.3}, "rates": {"u": 10}}, 2),  # too slow
        ({"bounds": {"u": 20, "v": 0.3, "x": 1.05}}, 2),  # a position cannot be turned at once
        ({"bounds": {"u": 20, "v": 30}}, 2),  # never near
    ],
)
def test_one_sample_ahead_will_do_only_where_a_control_acts_at_once_on_every_near_limit(limits, samples):
    problem = ttgc.Problem(
        lambda x, u: [x[1], u[0]], states=["x", "v"], controls=["u"], domain=([-1, 1], [-0.2, 0.2]), R=0.01,
        sample_time=0.1, **limits,
    )  # fmt: skip
    starts = Starts(problem)(Use.VERDICT, 30, 1)
    safety = design_filter(problem, ttgc.PathSampler(problem).paths(starts))
    assert safety.spans.sum() == samples
    if samples == 1:
        controller = ttgc.Controller(gated(replace(LoopLaw.lqr(problem), safety=safety)))
        excesses = run_from(problem, controller, starts, 10.0, Stepping(1e-5)).excesses
        assert -0.03 < np.median(excesses) <= excesses.max() < 0


def test_speeds_that_peak_between_samples_are_ridden_at_any_length_of_the_look_ahead():
    """LQR would drive the arm's joints far too fast, and a torque can always stop that. The table it may hit."""
    problem = example("arm-speeds")
    law, starts = replace(LoopLaw.lqr(problem), safety=first_filter(problem, 2)), Starts(problem)(Use.VERDICT, 200, 1)
    for each in [law, *longer(law)][:3]:
        speeds = run_from(problem, ttgc.Controller(each), starts, 3.0, Stepping(1e-5)).peaks[:, :4].max(axis=1)
        assert -0.03 < np.median(speeds) < speeds.max() < 0


def test_a_forbidden_disc_and_the_rates_both_hold_and_else_the_rates_do_with_a_flag():
    problem = ttgc.Problem(
        lambda x, u: [u[0] - 0.2 * x[0], u[1] - 0.2 * x[1]], states=2, controls=["u", "w"], domain=(-2, 2), R=0.2,
        bounds={"u": 2, "w": 2}, rates={"u": 3, "w": 3}, sample_time=0.1,
        constraints={"hole": lambda x, u: 0.25 - (u[0] - 0.9) ** 2 - u[1] ** 2},
    )  # fmt: skip
    controller, random = ttgc.Controller(LoopLaw.lqr(problem)), np.random.default_rng(0)
    turns = random.uniform(0, 2 * np.pi, 3000)
    last = np.column_stack([0.9 + 0.500001 * np.cos(turns), 0.500001 * np.sin(turns)])
    u = controller(random.uniform(-2, 2, (3000, 2)), last=last)
    assert np.abs(u - last).max() <= 0.3 + 1e-15 and np.hypot(u[:, 0] - 0.9, u[:, 1]).min() >= 0.5
    running = controller.start()
    assert np.abs(running.step([-1, 0.1], applied=[0.9, 0]) - [0.9, 0]).max() <= 0.3 + 1e-15
    assert Status.LIMIT_LOST in running.status


@pytest.mark.parametrize("band", [(0.1, 0.7), (-0.9, -0.25)])
def test_a_control_in_a_forbidden_band_goes_to_its_nearer_edge(band):
    low, high = band
    problem = ttgc.Problem(
        lambda x, u: [u[0] - x[0]], states=1, controls=1, domain=(-4, 4), bounds=2, sample_time=0.1,
        constraints={"rough": lambda x, u: (u[0] - low) * (high - u[0])},
    )  # fmt: skip
    wishes = np.linspace(low, high, 40)[1:-1, None]
    controls = ttgc.Controller(LoopLaw.lqr(problem))(-wishes / problem.gain[0, 0])
    assert controls == pytest.approx(np.where(wishes < (low + high) / 2, low, high), abs=1e-3)
