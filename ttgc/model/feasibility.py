"""Check that a problem's constraints leave room for its equilibrium and its starts."""

from collections.abc import Callable

import numpy as np

from ttgc.errors import InputError
from ttgc.model.limits import Limits, limit_keys
from ttgc.runtime.arrays import Array, box_points
from ttgc.work.sampling import describe_point

_ON_LIMIT = 1e-9  # a room this small, as a share of the constraint's typical size, is none
_PROBES = 200
_SEARCHES = 3  # for a point that keeps two constraints

Rows = Callable[[Array], Array]


def check_room(limits: Limits, names: tuple[str, ...], rest: Array, box: Array, bounds: Array) -> None:
    """`rest` is the equilibrium [x | u]. `box` (2, d + m) is where the loop goes, and `bounds` (m, 2) the controls'."""
    probes = box_points(box[0], box[1], _PROBES, 18)
    values = limits.tape(np.vstack([rest, probes]))[:, :, 0]
    sizes = np.median(np.abs(np.nan_to_num(values[1:] - values[0])), axis=0) + 1e-300
    d = len(rest) - len(bounds)

    def rows(w: Array) -> Array:
        ends = np.column_stack([bounds[:, 0] - w[d:], w[d:] - bounds[:, 1]]) / (box[1] - box[0])[d:, None]
        return np.concatenate([limits.tape(w[None])[0, :, 0] / sizes, ends.ravel()])

    keys = limit_keys(limits, names[d:])
    for row, (key, value, size) in enumerate(zip(limits.keys, values[0], sizes)):
        where = describe_point(rest, names)
        if not np.isfinite(value):
            raise InputError(f"{key}: it is NaN or infinite at the equilibrium ({where}).")
        if value < -_ON_LIMIT * size:
            continue
        if value <= _ON_LIMIT * size:
            raise InputError(
                f"{key}: the equilibrium ({where}) lies on this limit, and no steady state was found inside it. "
                "Loosen the limit a little, or move [equilibrium] inside it."
            )
        if not _can_hold(rows, [row], probes):
            raise InputError(f"{key}: no state and control were found that keep it. Check its signs and its numbers.")
        for other in np.flatnonzero(np.isfinite(rows(rest))).tolist():
            if other != row and not _can_hold(rows, [row, other], probes):
                partner = "its two sides" if keys[other] == key else f"it and {keys[other]}"
                raise InputError(f"{key}: {partner} contradict each other; nothing keeps both. Loosen or remove one.")
        raise InputError(
            f"{key}: the equilibrium ({where}) lies outside this limit, by {value:.6g}, and no steady state was found "
            "inside it. Loosen the limit, or move [equilibrium] inside it."
        )


def _can_hold(rows: Rows, chosen: list[int], probes: Array) -> bool:
    from scipy.optimize import minimize

    widths = np.ptp(probes, axis=0)

    def misfit(shares: Array) -> float:
        return float((np.maximum(np.nan_to_num(rows(shares * widths)[chosen], nan=1e6) + 1e-3, 0) ** 2).sum())

    for start in sorted(probes / widths, key=misfit)[:_SEARCHES]:
        if (rows(minimize(misfit, start, options={"gtol": 1e-10}).x * widths)[chosen] < 0).all():
            return True
    return False
