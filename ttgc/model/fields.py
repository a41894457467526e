"""Convert and check the parts of a problem. Messages name the key as a problem file spells it."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located, unknown
from ttgc.runtime.arrays import Array, as_numbers
from ttgc.symbolic.linear_algebra import dense
from ttgc.symbolic.tracing import to_matrix

MAX_DIMENSION = 2000
# What other tools' problems have, by their usual names.
_LACKING = {
    "horizon|t_?final|t_?f|final_time|terminal(_cost|_weight)?|Q_?f|N": (
        "the horizon is infinite, so there is no final time or cost. To settle sooner, raise Q."
    ),
    "discount(_factor|_rate)?|gamma": "the horizon is infinite, and the cost is not discounted. Leave it out.",
    "diffusion|sigma|process_noise": (
        "the plant is deterministic. Leave it out. An unknown load goes in [disturbances], a sensor's noise in [noise]."
    ),
}


def unknown_key(kind: str, name: str, known: Iterable[str]) -> InputError:
    cause = next((cause for names, cause in _LACKING.items() if re.fullmatch(names, name, re.I)), None)
    return InputError(f"{name}: {cause}") if cause else unknown(kind, name, known)


def names_of(given: Any, key: str, stem: str) -> tuple[str, ...]:
    """Names from a list, a count or a vector of CasADi symbols."""
    if isinstance(given, ca.SX | ca.MX):
        if not given.is_vector():
            raise InputError(
                f"{key}: the CasADi symbols form a {given.size1()} x {given.size2()} matrix. Make them one vector, "
                "ca.reshape that inside the model, and return ca.vec of the result."
            )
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
    matrix = as_numbers(dense(given), f"[cost] {key}:")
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


def square(entries: Any, size: int) -> Any:
    """The same three forms, as CasADi symbols."""
    matrix = to_matrix(entries)
    return matrix if matrix.shape == (size, size) else ca.diag(ca.vec(matrix) + ca.SX.zeros(size))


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


def per_control(given: Any, controls: Sequence[str]) -> list[tuple[Any, Any]]:
    """The ends of each control's range. A list has one entry per control, unless it is the pair of the only one."""
    if isinstance(given, Mapping):
        given = by_name(given, controls, "[bounds]", np.inf)
    elif not isinstance(given, list | tuple | np.ndarray) or (len(controls), len(given)) == (1, 2):
        given = [given] * len(controls)
    if len(given) != len(controls):
        raise InputError(f"[bounds]: expected one bound, or one for each of the {len(controls)} controls.")
    ranges = []
    for name, bound in zip(controls, given):
        is_range = isinstance(bound, list | tuple) or (isinstance(bound, np.ndarray) and bound.ndim == 1)
        is_number = bound is None or (hasattr(bound, "__neg__") and not isinstance(bound, bool))
        if not (len(bound) == 2 if is_range else is_number):
            raise InputError(f"[bounds] {name}: expected [lower, upper], or one positive number b for |{name}| <= b.")
        low, high = bound if is_range else (None, None) if bound is None else (-bound, bound)
        ranges.append((-np.inf if low is None else low, np.inf if high is None else high))
    return ranges


def limits_of(given: Any, controls: Sequence[str]) -> Array:
    """Shape (m, 2); infinite where a control is free."""
    limits = np.empty((len(controls), 2))
    for j, (name, ends) in enumerate(zip(controls, per_control(given, controls))):
        for side, end in enumerate(ends):
            number = np.array(end) if isinstance(end, float) and np.isinf(end) else as_numbers(end, f"[bounds] {name}:")
            limits[j, side] = np.nan if number.ndim else number
        if not limits[j, 0] < limits[j, 1]:
            raise InputError(
                f"[bounds] {name}: expected [lower, upper] in that order, or one positive number b for |{name}| <= b."
            )
    return limits


def rest_of(given: Any, names: Sequence[str]) -> list[Any]:
    """The value of each state and control at rest; NaN for a free one."""
    if not isinstance(given, Mapping | None):
        raise InputError("[equilibrium]: expected a dict from names of states and controls to their values.")
    return [np.nan if is_free(value) else value for value in by_name(given or {}, names, "[equilibrium]", 0.0)]


def is_free(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() == "free"


def rest_numbers(given: Any, names: Sequence[str]) -> Array:
    free = [is_free((given or {}).get(name)) for name in names] if isinstance(given, Mapping) else [False] * len(names)
    values = as_numbers(
        [0.0 if is_open else value for is_open, value in zip(free, rest_of(given, names))], "[equilibrium]:"
    )
    if values.ndim != 1:
        raise InputError('[equilibrium]: expected one number, or "free", per name.')
    return np.where(free, np.nan, values)


def angles_of(given: Any, states: Sequence[str]) -> tuple[str, ...]:
    if not isinstance(given, list | tuple) or not all(isinstance(name, str) for name in given):
        raise InputError(f'angles: expected a list of states, such as ["{states[0]}"].')
    with located("angles"):
        for name in given:
            if name not in states:
                raise unknown("state", name, states)
    return tuple(state for state in states if state in given)


def ranges_of(given: Any, parameters: Mapping[str, Any], key: str) -> Array:
    """The rows defaults, lower and upper, with a column for each varying parameter."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: expected a dict from names of parameters to [lower, upper].")
    columns = []
    for name, interval in given.items():
        if name not in parameters:
            raise InputError(f"{key}: {unknown('parameter', str(name), parameters)} Give its default in [parameters].")
        ends = as_numbers(interval, f"{key} {name}:")
        default = as_numbers(parameters[name], f"[parameters] {name}:")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"{key} {name}: expected [lower, upper], in that order.")
        if default.ndim or not ends[0] <= default <= ends[1]:
            raise InputError(
                f"{key} {name}: [{ends[0]:g}, {ends[1]:g}] does not hold the default, {name} = {parameters[name]}."
            )
        columns.append([float(default), *ends])
    return np.array(columns).reshape(-1, 3).T
