"""Newton's step for a path, by a Riccati recursion over its stages.

A stage's unknowns are w = [ds | du | 1]: the changes of its first state and of its controls. The next state changes by
A w, where the last column of A is the stage's defect. The model of a cost is a form F = [Hessian | gradient] in w, so
that its slope is F w.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ttgc.kernels.matrices import add_any_product, add_product, clear, dot, eliminate
from ttgc.runtime.arrays import Array, zeros
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import Rows, add_rows
from ttgc.tt.compiled import padded


class Riccati(NamedTuple):
    maps: Array  # (stages, s, w): A
    # (stages + 1, w, w). The rows for s end as the remaining cost's [P | 0 | p], and those for u give -du.
    forms: Array
    curvatures: Array  # (stages, u): of the remaining cost in each control, without the stage's own inequalities
    steps: Array  # (stages + 1, w)
    costates: Array  # (stages + 1, s) after a full step
    # While a stage is linearised, H A + G is the slope of the cost in the next state. The stage may add to both.
    H: Array
    G: Array

    @staticmethod
    def empty(stages: int, order: int, controls: int) -> "Riccati":
        s, w = padded(order), padded(order + controls + 1)
        shapes = (s, w), (w, w), (controls,), (w,), (order,)
        return Riccati(*zeros(*((stages + 1, *shape) for shape in shapes), (s, s), (s, w)))


class Convexity(NamedTuple):
    """How a step's model differs from Newton's."""

    curvature: float  # weighs the dynamics' second derivatives. 0 is Gauss-Newton's model, and below is a last resort
    damping: float  # adds this share of LQR's own curvature, to shorten the step


@kernel(inner=True, merged=True)
def add_quadratic(form: Array, H: Array, G: Array, A: Array, size: int, one: int) -> None:
    """form += A'(H A + G), for the first `size` rows of A. G is overwritten."""
    add_any_product(G, H, A, size, size)
    add_product(form, A, 1, A.shape[1], G, one, size)


@kernel(inner=True, merged=True)
def _set_remaining_cost(H: Array, G: Array, after: Array, order: int, one: int) -> None:
    """H = P and G = [0 | p], from the form of the next stage."""
    clear(G)
    for i in range(order):
        G[i, one] = after[i, one]
        for j in range(order):
            H[i, j] = (after[i, j] + after[j, i]) / 2


@kernel(inner=True, merged=True)
def _minimise(form: Array, order: int, one: int) -> bool:
    """Over the controls, which leaves the Schur complement in the rows for s. False if it is not convex in them."""
    for j in range(order, one):
        if not 0 < form[j, j] < np.inf:
            return False
        eliminate(form, j, 0, one, 0)
    return True


@kernel(inner=True)
def set_final_cost(form: Array, P: Array, s: Array, one: int) -> None:
    """LQR's value s'Ps."""
    clear(form)
    for i in range(len(P)):
        for j in range(len(P)):
            form[i, j] = 2 * P[i, j]
            form[i, one] += 2 * P[i, j] * s[j]


def backward_pass(linearise: Callable[..., None]) -> Callable[..., bool]:
    @kernel(inner=True)
    def backward(model: Any, work: Any, riccati: Riccati, rows: Rows, count: int, one: int, how: Convexity) -> bool:
        """From the final cost, in the form after the `count` stages. False if the model is not convex."""
        H, G = riccati.H, riccati.G
        order = riccati.costates.shape[1]
        for k in range(count - 1, -1, -1):
            form, A = riccati.forms[k], riccati.maps[k]
            _set_remaining_cost(H, G, riccati.forms[k + 1], order, one)
            clear(form)
            linearise(model, work, k, how)
            add_quadratic(form, H, G, A, order, one)
            for j in range(order, one):
                riccati.curvatures[k, j - order] = form[j, j]
            add_rows(form, rows, k, one)
            if not _minimise(form, order, one):
                return False
        return True

    return backward


@kernel(inner=True)
def forward(riccati: Riccati, count: int, one: int, start: Array, first: Array) -> None:
    """The steps, and the costates after them. The `first` state need not be at `start` yet."""
    order = len(start)
    width = riccati.steps.shape[1]
    for k in range(count + 1):
        w, form = riccati.steps[k], riccati.forms[k]
        clear(w)
        w[one] = 1.0
        for i in range(order):
            w[i] = dot(riccati.maps[k - 1], i * width, riccati.steps[k - 1], width) if k else start[i] - first[i]
        for i in range(order):
            riccati.costates[k, i] = dot(form, i * width, w, width)
        for j in range(order, one if k < count else order):
            w[j] = -dot(form, j * width, w, width)  # the elimination left zeros in the other controls' columns
