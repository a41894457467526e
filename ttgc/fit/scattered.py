"""Fit a train to arrays of points and values, with or without gradients."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ttgc.errors import InputError
from ttgc.fit.approximand import Approximand, Ledger
from ttgc.fit.approximate import checked_box
from ttgc.fit.options import FitOptions
from ttgc.fit.search import Fit, Search
from ttgc.fit.stored import FEWEST, choose_held_out, fit_stored
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.runtime.threads import one_thread
from ttgc.work.progress import Monitor
from ttgc.work.sampling import Samples, describe_point, row_keys

_OF_SAMPLING = frozenset(["method", "rank", "truncation", "max_samples"])


def fit_samples(
    points: ArrayLike,
    values: ArrayLike,
    gradients: ArrayLike | None = None,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    **options: Any,
) -> Fit:
    """Fit a tensor train to samples that you have. A fifth of them, up to 1,000, are held out to measure its error.

    Args:
        points, values, gradients: of shapes (N, d), (N,) and (N, d). Of a repeated point, the mean is taken.
        lower, upper: the train's box, which must hold the points. By default it is the smallest that does.
        tol: the relative L2 error to reach: of the gradient, or without gradients, of the values about their mean.
        options: also nodes, basis, gradient_weight, max_rank, max_sweeps, seed.
    """
    if named := sorted(options.keys() & _OF_SAMPLING):
        raise InputError(f"{named[0]} belongs to `approximate`, which chooses its own points. Use max_rank and tol.")
    settings = FitOptions.parse(options)
    if settings.gradient_weight is not None and gradients is None:
        raise InputError("gradient_weight needs gradients.")
    samples = _averaged(checked_samples(points, values, gradients))
    if len(samples.values) < FEWEST:
        raise InputError(f"there are {len(samples.values)} distinct points, and a fit needs {FEWEST}.")
    low, high = _box_around(samples.points, lower, upper)
    settings.node_counts(len(low))
    with one_thread():
        held_out = choose_held_out(samples, low, high, settings.seed)
        approximand = Approximand(Ledger.of(samples), low, high, held_out, has_gradients=gradients is not None)
        return fit_stored(Search(approximand, settings, Monitor()))


def checked_samples(points: ArrayLike, values: ArrayLike, gradients: ArrayLike | None) -> Samples:
    """Vectors stand for columns, and zeros for gradients that are not given."""
    x, v = as_numbers(points, "points"), as_numbers(values, "values")
    g = np.zeros_like(x) if gradients is None else as_numbers(gradients, "gradients")
    if x.ndim not in (1, 2) or not x.size:
        raise InputError(f"points must have shape (N, d), not {x.shape}.")
    if v.shape not in ((len(x),), (len(x), 1)):
        raise InputError(f"values must have shape ({len(x)},), one for each row of the points, not {v.shape}.")
    if g.shape != x.shape:
        raise InputError(f"gradients must have the shape of the points, {x.shape}, not {g.shape}.")
    return Samples(x.reshape(len(x), -1), v.ravel(), g.reshape(len(x), -1))


def _averaged(samples: Samples) -> Samples:
    """One sample for each distinct point."""
    numbers: dict[bytes, int] = {}
    which = np.array([numbers.setdefault(key, len(numbers)) for key in row_keys(samples.points)])
    _, first, counts = np.unique(which, return_index=True, return_counts=True)
    means = np.column_stack([np.bincount(which, each) / counts for each in (samples.values, *samples.gradients.T)])
    return Samples(samples.points[first], means[:, 0], means[:, 1:])


def _box_around(points: Array, lower: ArrayLike | None, upper: ArrayLike | None) -> tuple[Array, Array]:
    least, most = points.min(axis=0), points.max(axis=0)
    if (least == most).any():
        raise InputError(f"column {np.argmax(least == most)} of the points is constant. Leave it out.")
    low, high = checked_box(least if lower is None else lower, most if upper is None else upper)
    if len(low) not in (1, len(least)):
        raise InputError(f"lower and upper must have {len(least)} entries, as the points do, not {len(low)}.")
    if (outside := ((points < low) | (points > high)).any(axis=1)).any():
        raise InputError(f"{describe_point(points[outside.argmax()])} is outside the box. Widen it, or drop the point.")
    return np.resize(low, len(least)), np.resize(high, len(least))
