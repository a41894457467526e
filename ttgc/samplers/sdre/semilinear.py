"""The semilinear form f = A(x) z and its derivatives, for compiled code.

Unless the problem gives A, it is the mean of the Jacobian along the segment from the equilibrium to x.
All matrices are in the problem's `scales`, and B includes the factor of R^-1.
"""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, Indices
from ttgc.runtime.jit import kernel
from ttgc.samplers.sdre.dense import added, size
from ttgc.symbolic.tape import Tape, run_tape

Program = tuple[Indices, Array]


class Semilinear(NamedTuple):
    A: Program
    A_pullback: Program  # (x, weights) -> the gradient in x of <weights, A(x)>
    B: Program
    B_pullback: Program
    drift: Program
    registers: int
    controls: int
    derived: bool  # whether the program A is the Jacobian
    equilibrium: Array
    scales: Array
    nodes: Array  # Gauss rules on [0, 1]: the one with n points, a power of two, is at [n:2n]
    weights: Array


def semilinear_form(problem: Problem) -> Semilinear:
    x, drift, B = problem.affine.expressions()
    derived = problem.semilinear_tape is None
    A = ca.jacobian(drift, x) if problem.semilinear_tape is None else problem.semilinear_tape.expression(x)
    scale, unscale = ca.diag(ca.DM(problem.scales)), ca.diag(ca.DM(1 / problem.scales))
    A, B = unscale @ A @ scale, unscale @ B @ ca.sparsify(ca.DM(problem.affine.control_factor))
    drift = unscale @ drift if derived else ca.SX(problem.dimension, 1)
    tapes = [Tape.record(x, A), _pullback(x, A), Tape.record(x, B), _pullback(x, B), Tape.record(x, drift)]
    rules = [np.polynomial.legendre.leggauss(n) for n in (1, *(2 ** np.arange(9 if derived else 1)))]
    nodes, weights = (np.concatenate(part) for part in zip(*rules))
    fields: list[Any] = [(tape.code, tape.constants) for tape in tapes]
    fields += [max(tape.registers for tape in tapes), len(problem.controls), derived]
    return Semilinear._make([*fields, problem.equilibrium.copy(), problem.scales, (nodes + 1) / 2, weights / 2])


def _pullback(x: Any, matrix: Any) -> Tape:
    weights = ca.SX.sym("w", *matrix.T.shape)
    return Tape.record(ca.vertcat(x, ca.vec(weights)), ca.gradient(ca.dot(weights, ca.densify(matrix.T)), x))


@kernel()
def evaluate(program: Program, form: Semilinear, inputs: Array, rows: int, columns: int) -> Array:
    out = np.zeros(rows * columns)
    run_tape(program[0], program[1], inputs, np.empty(form.registers), out)
    return out.reshape(rows, columns)


@kernel()
def _along(form: Semilinear, x: Array, fraction: float, out: Array) -> Array:
    for i in range(len(x)):
        out[i] = x[i] if fraction == 1 else form.equilibrium[i] + fraction * (x[i] - form.equilibrium[i])
    return out


@kernel()
def matrices(form: Semilinear, x: Array) -> tuple[Array, Array, int]:
    """A(x), B(x), and the size of the quadrature rule that gave A. The size is 0 if no rule gave A z = f."""
    d = len(x)
    A, B = evaluate(form.A, form, x, d, d), evaluate(form.B, form, x, d, form.controls)
    if not form.derived:
        return A, B, 1
    drift, count = evaluate(form.drift, form, x, d, 1), 2
    while count < len(form.nodes):
        previous, A = A, np.zeros((d, d))
        for q in range(count, 2 * count):
            A = added(A, form.weights[q], evaluate(form.A, form, _along(form, x, form.nodes[q], np.empty(d)), d, d))
        mismatch, length = 0.0, 0.0
        for i in range(d):
            total = -drift[i, 0]
            for j in range(d):
                total += A[i, j] * (x[j] - form.equilibrium[j]) / form.scales[j]
            mismatch += total * total
            length += ((abs(x[i] - form.equilibrium[i]) + 1e-4 * abs(x[i])) / form.scales[i]) ** 2
        slack = 1e-8 * size(A)
        if size(added(A, -1.0, previous)) <= slack and np.sqrt(mismatch) <= 1e-2 * slack * np.sqrt(length) + 1e-13:
            return A, B, count
        count *= 2
    return A, B, 0


@kernel()
def add_pullback(program: Program, form: Semilinear, x: Array, rule: int, weights: Array, gradient: Array) -> None:
    """Add the gradient in x of <weights, M(x)>, where M is averaged by the rule of that size (1: not averaged)."""
    if len(program[0]) == 0:
        return
    d, flat = len(x), weights.reshape(-1)
    inputs = np.empty(d + len(flat))
    for i in range(len(flat)):
        inputs[d + i] = flat[i]
    for q in range(rule, 2 * rule):
        fraction = 1.0 if rule == 1 else form.nodes[q]
        part = evaluate(program, form, _along(form, x, fraction, inputs), d, 1)
        for i in range(d):
            gradient[i] += form.weights[q] * fraction * part[i, 0]
