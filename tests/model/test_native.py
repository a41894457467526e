"""Machine code and the compiled loop, against the interpreter and SciPy."""

import ctypes

import casadi as ca
import numpy as np
import pytest
import scipy.linalg
from measuring import inside
from support import example

import ttgc
from ttgc.evaluation.baselines import lqr_feedback
from ttgc.kernels.integration import Stepping
from ttgc.model.loop import Loop
from ttgc.simulation.runs import run_from
from ttgc.symbolic.machine_code import Native
from ttgc.symbolic.tape import OPERATIONS, Op, Tape


def test_every_operation_is_compiled_as_it_is_interpreted():
    rows = [(Op.INPUT, 0, 0, 0), (Op.INPUT, 1, 1, 0)]
    for op in range(Op.ADD, len(OPERATIONS)):
        rows += [(op, 2, 0, 1), (Op.OUTPUT, op, 2, 0)]
    tape = Tape(np.array(rows, np.uint32), np.empty(0), (len(OPERATIONS), 1), 3)
    native = Native(tape, (1, 0))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(native.address)
    for pair in ([0.3, 0.7], [-1.5, 2.0], [0.0, 0.0], [2.5, 2.5]):
        a, c, out = np.array(pair[:1]), np.array(pair[1:]), np.zeros(len(OPERATIONS))
        function(a.ctypes.data, None, c.ctypes.data, out.ctypes.data)
        assert out == pytest.approx(tape(np.array([pair]))[0, :, 0], rel=1e-14, nan_ok=True)


@pytest.mark.parametrize("name", ["hicks", "swing-up", "tanks", "allen-cahn-14"])
def test_compiled_runs_cost_what_scipys_do(name):
    problem = example(name)
    starts = problem.equilibrium + 0.3 * (inside(problem, 2) - problem.equilibrium) + 4 * np.pi * problem.is_angle
    lqr = lqr_feedback(problem)
    exact = [ttgc.simulate(problem, lqr, start, 48 * problem.time_constant).cost for start in starts]
    for feedback in (None, lqr):
        assert run_from(problem, feedback, starts, 0.0, Stepping(1e-5)).costs == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("hold", [0.01, 0.3, 0.9, 1.5])
def test_a_sampled_loop_has_the_cost_of_its_difference_equation(hold):
    problem = ttgc.Problem(lambda x, u: ca.vertcat(x[1], u[0]), states=2, controls=1, domain=(-1, 1))
    start, F = np.array([1.0, -0.5]), np.array([[0, 1, 0], [0, 0, 1], [0, 0, 0.0]])
    blocks = scipy.linalg.expm(hold * np.block([[-F.T, np.eye(3)], [0 * F, F]]))  # Van Loan's integral
    lift = np.vstack([np.eye(2), -problem.gain])
    step, weight = blocks[3:5, 3:] @ lift, lift.T @ blocks[3:, 3:].T @ blocks[:3, 3:] @ lift
    stable = np.abs(np.linalg.eigvals(step)).max() < 1
    exact = start @ scipy.linalg.solve_discrete_lyapunov(step.T, weight) @ start if stable else np.inf
    assert stable == (hold < 1)
    assert run_from(problem, None, start[None], 0.0, Stepping(1e-6), loop=Loop(hold)).costs[0] == pytest.approx(
        exact, rel=1e-5
    )
    run = ttgc.simulate(problem, lqr_feedback(problem), start, 12 if hold < 0.1 else 60, sample_time=hold)
    assert run.cost == pytest.approx(exact, rel=1e-5)
