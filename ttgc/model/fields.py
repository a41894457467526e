"""Convert and check the parts of a problem. Messages name the key as a problem file spells it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ttgc.arrays import Array, as_numbers
from ttgc.errors import InputError, located, unknown

MAX_DIMENSION = 2000


def names_of(given: Any, key: str, stem: str) -> tuple[str, ...]:
    """Names from a list, a count or a vector of CasADi symbols."""
    if isinstance(given, ca.SX | ca.MX):
        given = [given.name()] if given.numel() == 1 else given.numel()
    if isinstance(given, int | np.integer) and not isinstance(given, bool):
        given = [f"{stem}{i + 1}" for i in range(min(int(given), MAX_DIMENSION + 1))]
    if not isinstance(given, list | tuple) or not given or not all(isinstance(name, str) and name for name in given):
        raise InputError(f'{key}: expected a list of one or more names, such as ["{stem}1", "{stem}2"].')
    if len(given) > MAX_DIMENSION:
        raise InputError(f"{key}: the limit is {MAX_DIMENSION} names.")
    return tuple(given)


def check_distinct(names: Sequence[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"states, controls and [parameters]: the name {name!r} is used more than once.")


def by_name(given: Mapping[str, Any], names: Sequence[str], key: str, default: Any = None) -> list[Any]:
    """The entries of a table in the order of `names`. Without a default, every name needs one."""
    known = set(names)
    with located(key):
        for name in given:
            if name not in known:
                raise unknown("name", str(name), names)
        if default is None and (missing := [name for name in names if name not in given]):
            raise InputError(f"the entry for {missing[0]!r} is missing.")
    return [given.get(name, default) for name in names]


def weight_matrix(given: Any, size: int, key: str, *, definite: bool) -> Array:
    """A symmetric matrix from a number, a diagonal or a matrix. Faults of rounding size are forgiven."""
    matrix = as_numbers(given, f"[cost] {key}:")
    if matrix.shape in ((), (size,)):
        matrix = np.diag(np.broadcast_to(matrix, size))
    if matrix.shape != (size, size):
        raise InputError(
            f"[cost] {key}: expected a number, {size} diagonal entries or a {size} x {size} matrix, "
            f"not shape {matrix.shape}."
        )
    # Judge the matrix with a unit diagonal, so that units do not matter.
    diagonal, rounding = np.diag(matrix), 1e-15 * np.abs(matrix).max()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1e10 * rounding or 1.0))
    unit = matrix / np.outer(scale, scale)
    if (np.abs(unit - unit.T) > 1e-9).any() and np.abs(matrix - matrix.T).max() > rounding:
        raise InputError(f"[cost] {key}: the matrix is not symmetric.")
    matrix = (matrix + matrix.T) / 2
    lowest = np.linalg.eigvalsh((unit + unit.T) / 2)[0]
    if lowest <= (1e-13 if definite else -1e-9):
        wanted = "positive definite" if definite else "positive semidefinite (it is indefinite or negative)"
        smallest = np.linalg.eigvalsh(matrix)[0]
        raise InputError(f"[cost] {key}: the matrix is not {wanted}; its smallest eigenvalue is {smallest:.3g}.")
    return matrix


def box_of(domain: Any, states: Sequence[str]) -> tuple[Array, Array]:
    """Lower and upper corners from one interval, one per state, or a table by name."""
    if isinstance(domain, Mapping):
        domain = by_name(domain, states, "[domain]")
        for name, interval in zip(states, domain):
            if as_numbers(interval, f"[domain] {name}:").shape != (2,):
                raise InputError(f"[domain] {name}: expected [lower, upper].")
    box = as_numbers(domain, "[domain]:")
    if box.shape not in ((2,), (len(states), 2)):
        raise InputError(f"[domain]: expected [lower, upper], once or for each of the {len(states)} states.")
    lower, upper = np.broadcast_to(box, (len(states), 2)).T.copy()
    for name, low, high in zip(states, lower, upper):
        if not low < high:
            raise InputError(f"[domain] {name}: the box is empty, because {low:g} is not below {high:g}.")
    return lower, upper


def bounds_of(given: Any, controls: Sequence[str], holding: Array, R: Array) -> Array:
    """One limit on |u| per control; infinite for a free one."""
    if isinstance(given, Mapping):
        given = by_name(given, controls, "[bounds]", np.inf)
    elif not isinstance(given, list | tuple | np.ndarray):
        given = [given] * len(controls)
    if len(given) != len(controls):
        raise InputError(f"[bounds]: expected one bound, or one for each of the {len(controls)} controls.")
    bounds = np.full(len(controls), np.inf)
    for j, (name, bound) in enumerate(zip(controls, given)):
        if bound is None or (isinstance(bound, float) and bound == np.inf):
            continue
        limit = as_numbers(bound, f"[bounds] {name}:")
        if limit.ndim or limit <= 0:
            raise InputError(f"[bounds] {name}: expected one positive number b, for |{name}| <= b.")
        if limit <= abs(holding[j]):
            raise InputError(f"[bounds] {name}: {limit:g} leaves no room beside the holding control {holding[j]:g}.")
        if np.count_nonzero(R[j]) > 1:
            raise InputError(f"[cost] R: the row of the bounded control {name!r} must be zero off the diagonal.")
        bounds[j] = limit
    return bounds
