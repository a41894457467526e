"""LQR with preview: the response of the linearised loop to steps of the signals that it sees coming.

The loop's state s is an offset from the present equilibrium, so a step e of the signals between two samples moves it by
-(the equilibrium's slope) e. The value is s'Ps + 2 g's + ..., and Riccati's recursion carries g back from each step.
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np
import scipy.linalg

from ttgc.model.discrete_lqr import one_sample
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array

_NUDGE = 1e-5  # of a signal's range


class PreviewLqr(NamedTuple):
    """At one p. With e[k] the step after sample k, v = -gain s + the sum of feedforward[k] e[k]."""

    flow: Array  # (order, order + m): the next s from [s | v], before the step
    slopes: Array  # (d + m, columns): of the equilibrium and its input, in the previewed signals
    gain: Array  # (m, order)
    feedforward: Array  # (rows, m, columns); zero past a signal's own preview
    curvatures: Array  # (m,): the cost of a squared error of each control

    def run(self, steps: Array, samples: int) -> tuple[Array, Array]:
        """From s = 0 under the steps (N, any, columns): s (samples + 1, N, order) and v (samples, N, m)."""
        order = len(self.flow)
        rows = len(self.feedforward)
        steps = np.pad(steps, ((0, 0), (0, samples + rows), (0, 0)))
        states = [np.zeros((len(steps), order))]
        controls = []
        for k in range(samples):
            ahead = np.tensordot(steps[:, k : k + rows], self.feedforward, ((1, 2), (0, 2)))
            controls.append(ahead - states[-1] @ self.gain.T)
            states.append(np.hstack([states[-1], controls[-1]]) @ self.flow.T - steps[:, k] @ self.slopes[:order].T)
        return np.array(states), np.array(controls)


def rows_ahead(problem: Problem) -> list[int]:
    """For each previewed signal, the samples of its preview that remain after the dead time."""
    return [max(rows - problem.dead_samples, 0) for rows in problem.signals.ahead]


def preview_lqr(problem: Problem, p: Array) -> PreviewLqr:
    lqr = problem.regulator_at(p)
    n = problem.order
    d, m = lqr.B.shape
    slopes = _equilibrium_slopes(problem, p)
    c = slopes.shape[1]
    # A step joins the states for one sample, since the cost may read it as a rate.
    A = scipy.linalg.block_diag(lqr.A, np.zeros((c, c)))
    B = np.vstack([lqr.B, np.zeros((c, m))])
    cross = _rate_weights(problem, p)
    places = np.r_[:d, d + m : d + m + c, d : d + m]
    weights = np.block([[lqr.weights, cross], [cross.T, np.zeros((c, c))]])[np.ix_(places, places)]
    flow, cost = one_sample(A, B, weights, lqr.change, lqr.loop)
    s = np.r_[:d, d + c : n + c]
    kept = np.r_[s, d + c + m : d + c + 2 * m, d : d + c]  # [s | v | e]
    flow = np.hstack([flow[np.ix_(s, kept[: n + m])], -slopes[:n]])
    form = cost[np.ix_(kept, kept)] + flow.T @ lqr.P @ flow
    curvature = form[n : n + m, n : n + m]
    closing = np.vstack([np.eye(n), -lqr.gain])

    rows = np.array(rows_ahead(problem))
    feedforward = np.zeros((rows.max(initial=0), m, c))
    pull = form[: n + m, n + m :]  # half the cost's slope in [s | v], for each unit of a step
    for k in range(len(feedforward)):
        feedforward[k] = -np.linalg.solve(curvature, pull[n:]) * (k < rows)
        pull = flow[:, : n + m].T @ (closing.T @ pull)
    return PreviewLqr(flow[:, : n + m], slopes, lqr.gain, feedforward, np.diag(curvature))


def _equilibrium_slopes(problem: Problem, p: Array) -> Array:
    """By differences within the ranges, beyond which there may be no equilibrium."""
    family = problem.family
    assert family
    columns = list(problem.signals.previewed)
    nudges = _NUDGE * np.diag(family.upper - family.lower)[columns]
    above = np.minimum(p + nudges, np.maximum(family.upper, p))
    below = np.maximum(p - nudges, np.minimum(family.lower, p))
    rise = np.hstack(problem.rest_at(above)[:2]) - np.hstack(problem.rest_at(below)[:2])
    return np.asarray(rise.T / (above - below).sum(axis=1))


def _rate_weights(problem: Problem, p: Array) -> Array:
    """N (d + m, columns), where a step e adds 2 [z | v]' N e to the running cost."""
    shape = problem.dimension + len(problem.controls), len(problem.signals.previewed)
    if (tape := problem.signals.rate_cost) is None:
        return np.zeros(shape)
    y = ca.SX.sym("y", shape[0])
    rates = ca.SX.sym("rates", shape[1])
    mixed = ca.jacobian(ca.gradient(tape.expression(ca.vertcat(y, ca.DM(p), rates)), y), rates)
    rest = np.hstack(problem.rest_at(p[None])[:2])[0]
    return np.asarray(ca.Function("mixed", [y, rates], [mixed])(rest, 0).full() / (2 * problem.loop.sample_time))
