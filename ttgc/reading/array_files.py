"""Read states from NumPy's .npy and .npz, and from MATLAB's .mat."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from ttgc.errors import InputError
from ttgc.reading.columns import listed
from ttgc.runtime.arrays import Array, as_numbers, as_points

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")


def read_array_file(path: Path, states: Sequence[str], varying: Sequence[str]) -> tuple[Array, dict[str, Array]]:
    """The states (N, d), from a vector for each or from the one array of that width; and the parameters' vectors."""
    arrays = _arrays(path.expanduser())
    if set(states) <= set(arrays):
        points = _side_by_side(arrays, states)
    else:
        points = _only_table({name: array for name, array in arrays.items() if name not in varying}, states)
    if not len(points):
        raise InputError("the array has no rows.")
    return points, {name: _column(arrays[name], name, len(points)) for name in varying if name in arrays}


def _arrays(path: Path) -> dict[str, np.ndarray]:
    """By name. The one of a .npy file has none. Text is left out, and so are the bytes that MATLAB adds."""
    from scipy.io import loadmat

    is_matlab = path.suffix.lower() == ".mat"
    try:
        with path.open("rb") as file:
            content = loadmat(file) if is_matlab else np.load(file, allow_pickle=False)
            if isinstance(content, np.ndarray):
                return {"": content}
            return {
                name: each
                for name, each in content.items()
                if isinstance(each, np.ndarray) and each.dtype.kind in "iufOV" and not name.startswith("__")
            }
    except NotImplementedError:
        raise InputError("this is MATLAB's format 7.3. Save the states with save(file, name, '-v7').") from None
    except Exception as error:  # a damaged file can raise anything
        expected = f"it is not an array of numbers in {'MATLAB' if is_matlab else 'NumPy'}'s format"
        raise InputError(f"cannot read the file: {getattr(error, 'strerror', None) or expected}.") from None


def _is_vector(array: np.ndarray) -> bool:
    return array.size == max(array.shape, default=1)


def _column(array: np.ndarray, name: str, rows: int) -> Array:
    """One number stands for all rows."""
    if not _is_vector(array) or array.size not in (1, rows):
        raise InputError(f"{name} has shape {array.shape}; expected a vector of {rows} numbers, one for each row.")
    return np.broadcast_to(as_numbers(array, name).ravel(), rows).copy()


def _side_by_side(arrays: Mapping[str, np.ndarray], states: Sequence[str]) -> Array:
    rows = max(arrays[state].size for state in states)
    return np.column_stack([_column(arrays[state], state, rows) for state in states])


def _only_table(arrays: Mapping[str, np.ndarray], states: Sequence[str]) -> Array:
    d = len(states)
    numeric = {name: array for name, array in arrays.items() if array.dtype.kind in "iuf" or not name}
    if len(arrays) == len(numeric) == 1:
        [(name, array)] = arrays.items()
        if _is_vector(array) and d in (1, array.size):
            array = array.reshape(-1, d)
        if array.ndim == 2 and len(array) == d != array.shape[1]:
            raise InputError(f"{name or 'the array'} must have shape (N, {d}), not {array.shape}. Transpose it.")
        return np.atleast_2d(as_points(array, d, name or "the array"))
    fitting = [name for name, array in numeric.items() if array.ndim in (1, 2) and array.shape[-1] == d]
    if len(fitting) > 1:
        raise InputError(f"{listed(fitting)} could each be the states. Save only one of them.")
    if fitting and not any(
        _is_rival(array, arrays[fitting[0]]) for name, array in arrays.items() if name != fitting[0]
    ):
        return np.atleast_2d(as_points(arrays[fitting[0]], d, fitting[0]))
    cause = f"{fitting[0]!r} may be a gain or a weight, and not the states" if fitting else f"no array has {d} columns"
    found = ", ".join(
        f"{name} of shape {array.shape}" if name in numeric else f"{name}, which is no plain array"
        for name, array in list(arrays.items())[:8]
    )
    raise InputError(
        f"{cause}; the file holds {found or 'no plain array of numbers'}. "
        f"Save one array alone, with a state in each row, or a vector for each of {listed(states)}."
    )


def _is_rival(other: np.ndarray, table: np.ndarray) -> bool:
    """Whether `other` may hold the states instead. A `table` with no more rows than columns has a gain's shape."""
    d = table.shape[-1]
    if table.size <= d * d:
        return other.size > 1 or other.dtype.kind in "OV"
    return other.shape[:1] == (d,) and other.size > table.size
