"""The Pontryagin system of a problem, compiled, in the problem's `scales`."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.samplers.saturation import Saturation
from ttgc.samplers.sdre.dense import inverse, product, shifted
from ttgc.symbolic.tape import Tape, run_tape


class Hamiltonian(NamedTuple):
    """Functions of y = (z, p), the scaled state and costate."""

    field: Tape  # dy/dt
    jacobian: Tape
    cost: Tape  # the running cost
    closed_loop: Tape  # z -> [dz/dt | its Jacobian] under LQR
    P: Array


def hamiltonian_system(problem: Problem) -> Hamiltonian:
    d, scales = problem.dimension, ca.DM(problem.scales)
    P, Q = (matrix * np.outer(problem.scales, problem.scales) for matrix in (problem.lqr, problem.Q))
    x, drift, B = problem.affine.expressions()
    z, p, v = ca.SX.sym("z", d), ca.SX.sym("p", d), ca.SX.sym("v", len(problem.controls))
    drift, B = ca.substitute([drift, B], [x], [ca.DM(problem.equilibrium) + scales * z])
    B = ca.diag(1 / scales) @ B
    rates = drift / scales + B @ v
    state_cost = ca.bilin(ca.sparsify(ca.DM(Q)), z, z)
    control, control_cost = Saturation.of(problem).symbolic(
        ca.sparsify(ca.DM(-0.5 * np.linalg.inv(problem.R))) @ (B.T @ p)
    )
    field = ca.substitute(ca.vertcat(rates, -ca.gradient(state_cost + ca.dot(p, rates), z)), v, control)
    y = ca.vertcat(z, p)
    jacobian = ca.jacobian(field, y)
    closed = ca.horzcat(field[:d], jacobian[:d, :])  # P is dense, so the chain rule is left to the kernel
    tapes = [Tape.record(y, part) for part in (field, jacobian, state_cost + control_cost, closed)]
    return Hamiltonian(tapes[0], tapes[1], tapes[2], tapes[3], P)


def rollout(system: Hamiltonian, start: Array, times: Array) -> Array:
    """(z, p) along the closed loop under LQR, of shape (2d, len(times)). It is not finite if LQR diverges."""
    tape = system.closed_loop
    return _rollout(tape.code, tape.constants, tape.registers, 2 * system.P, start, times)


@kernel()
def _rollout(code: Indices, constants: Array, registers: int, gain: Array, start: Array, times: Array) -> Array:
    """One linearly implicit step per interval: rough, but stable on stiff systems."""
    d = len(start)
    path, y, work = np.empty((2 * d, len(times))), np.empty(2 * d), np.empty(registers)
    flat, rate, by_costate = np.zeros(d * (2 * d + 1)), np.empty((d, 1)), np.empty((d, d))
    out = flat.reshape(d, 2 * d + 1)
    for i in range(d):
        y[i] = start[i]
    for k in range(len(times)):
        for i in range(d):
            y[d + i] = 0.0
            for j in range(d):
                y[d + i] += gain[i, j] * y[j]
        for i in range(2 * d):
            path[i, k] = y[i]
        if k + 1 == len(times):
            break
        run_tape(code, constants, y, work, flat)
        for i in range(d):
            rate[i, 0] = out[i, 0]
            for j in range(d):
                by_costate[i, j] = out[i, 1 + d + j]
        jacobian, h = product(by_costate, gain), times[k + 1] - times[k]
        for i in range(d):
            for j in range(d):
                jacobian[i, j] += out[i, 1 + j]
        step = product(inverse(shifted(-0.55 * h, jacobian, 1.0)), rate)
        for i in range(d):
            y[i] += h * step[i, 0]
    return path
