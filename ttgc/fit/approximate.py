"""Fit any function that comes with its gradient."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttgc.errors import InputError
from ttgc.fit.approximand import HELD_OUT, Approximand, Ledger, held_out_points
from ttgc.fit.methods import run_search
from ttgc.fit.options import FitOptions
from ttgc.fit.search import Fit, Search
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.runtime.threads import one_thread
from ttgc.work.progress import Monitor
from ttgc.work.sampling import Sampler, Samples


def approximate(sampler: Sampler, lower: ArrayLike, upper: ArrayLike, **options: Any) -> Fit:
    """Fit a tensor train on the box from `lower` to `upper`.

    Args:
        sampler: maps points (N, d) to values (N,) and gradients (N, d).
        tol: the relative L2 error to reach on random points that are never fitted: of the gradient, and of the values.
        options: also method, nodes, basis, gradient_weight, rank, max_rank, max_samples, max_sweeps, truncation, seed.
    """
    settings = FitOptions.parse(options)
    if not callable(sampler):
        raise InputError("the sampler must be a function from points (N, d) to (values, gradients).")
    low, high = checked_box(lower, upper)
    settings.node_counts(len(low))
    return run_approximation(
        sampler, low, high, settings, Monitor(), both_ends="method" not in settings.model_fields_set
    )


def run_approximation(
    sampler: Sampler, lower: Array, upper: Array, options: FitOptions, monitor: Monitor, *, both_ends: bool = False
) -> Fit:
    with one_thread():
        ledger = Ledger(sampler, options.max_samples)
        return run_search(
            Search(
                Approximand(ledger, lower, upper, hold_out(ledger, lower, upper)), options, monitor, both_ends=both_ends
            )
        )


def hold_out(ledger: Ledger, lower: Array, upper: Array) -> Samples:
    return ledger(held_out_points(lower, upper, min(HELD_OUT, ledger.left // 4)))


def checked_box(lower: ArrayLike, upper: ArrayLike) -> tuple[Array, Array]:
    low, high = as_numbers(lower, "lower"), as_numbers(upper, "upper")
    if (low.ndim and high.ndim and low.shape != high.shape) or max(low.ndim, high.ndim) > 1 or not low.size * high.size:
        raise InputError(f"lower and upper must be vectors of one length, not of shapes {low.shape} and {high.shape}.")
    low, high = np.broadcast_arrays(np.atleast_1d(low), np.atleast_1d(high))
    if not (low < high).all():
        k = int(np.argmin(low < high))
        raise InputError(f"the box is empty: lower[{k}] = {low[k]:g} is not below upper[{k}] = {high[k]:g}.")
    return low.copy(), high.copy()
