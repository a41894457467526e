"""What ttgc is measured and tested against, written without its solvers."""

import casadi as ca
import numpy as np
import scipy.linalg
from scipy.integrate import simpson, solve_bvp

import ttgc


def matrices_and_derivatives(problem, x):
    """A, B, and their derivatives in each state, for a problem that gives its own A."""
    symbols = ca.SX.sym("x", problem.dimension)
    A, B = problem.semilinear_tape.expression(symbols), problem.input_tape.expression(symbols)
    outputs = ca.Function("f", [symbols], [A, B, ca.jacobian(A.T, symbols), ca.jacobian(B.T, symbols)])(x)
    A, B, dA, dB = (output.full() for output in outputs)
    return A, B, dA.T.reshape(-1, *A.shape).copy(), dB.T.reshape(-1, *B.shape).copy()


def paper_recipe(x, A, B, dA, dB, Q, R):
    """One Riccati equation, and one Lyapunov equation for each state that A or B depends on."""
    P = scipy.linalg.solve_continuous_are(A, B, Q, R)
    gain = np.linalg.solve(R, B.T @ P)
    closed, gradient = A - B @ gain, 2 * P @ x
    for i in np.flatnonzero(dA.any(axis=(1, 2)) | dB.any(axis=(1, 2))):
        source = P @ (dA[i] - dB[i] @ gain)
        gradient[i] += x @ scipy.linalg.solve_continuous_lyapunov(closed.T, -source - source.T) @ x
    return x @ P @ x, gradient


def plain_pontryagin(agents, x, horizon, tol):
    """Cucker-Smale by solve_bvp from a constant guess, with p(T) = 0 and no Jacobians."""

    def field(_, state):
        y, v, py, pv = state.reshape(4, agents, -1)
        gap, lag, pull = y[:, None] - y, v - v[:, None], pv[:, None] - pv
        weight = 1 / (1 + gap**2) / agents
        dv = (weight * lag).sum(axis=1) - agents / 2 * pv
        dpy = -2 * y / agents + (2 * agents * gap * weight**2 * lag * pull).sum(axis=1)
        return np.vstack([v, dv, dpy, -2 * v / agents - py + (weight * pull).sum(axis=1)])

    d, times = 2 * agents, np.linspace(0, horizon, 30)
    guess = np.tile(np.r_[x, np.zeros(d)][:, None], len(times))
    result = solve_bvp(field, lambda a, b: np.r_[a[:d] - x, b[d:]], times, guess, tol=tol, max_nodes=100_000)
    times = np.interp(np.arange(4 * len(result.x) - 3) / 4, np.arange(len(result.x)), result.x)
    path = result.sol(times)
    cost = (path[:d] ** 2).sum(axis=0) / agents + agents / 4 * (path[3 * agents :] ** 2).sum(axis=0)
    return simpson(cost, x=times), result.y[d:, 0]


def slycot_riccati(A, G, Q):
    import slycot

    return slycot.sb02md(len(A), A, G, Q, "C")[0]


def shuffled_flock(agents):
    """Cucker-Smale with its states in a random order, and that order."""
    order, zero = np.random.default_rng(0).permutation(2 * agents), np.zeros((agents, agents))

    def matrix(x):
        y = x[np.argsort(order)][:agents]
        pull = 1 / (1 + (y[:, None] - y) ** 2) / agents
        return np.block([[zero, np.eye(agents)], [zero, pull - np.diag(pull.sum(axis=1))]])[np.ix_(order, order)]

    B = np.vstack([zero, np.eye(agents)])[order]
    sizes = {"states": 2 * agents, "controls": agents, "Q": 1 / agents, "R": 1 / agents, "domain": (-0.5, 0.5)}
    return ttgc.Problem(lambda x, u: matrix(x) @ x + B @ u, semilinear=matrix, **sizes), order
