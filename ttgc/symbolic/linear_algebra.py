"""Let np.linalg.solve, inv and det, and products with SciPy's sparse matrices, take symbols.

`np.array([...])` of symbols is a plain array of objects, so NumPy offers no hook when it reaches these functions, and a
model may have bound them to names of its own long before. What they all pass through is NumPy's table of LAPACK
routines. While a model is traced, that table is wrapped; arrays of numbers go through it untouched.
"""

import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

_TABLE = "_umath_linalg"
_PRODUCT = "_matmul_dispatch"  # what `@`, `dot` and the `*` of a sparse matrix pass through
_SYMBOLIC = {"solve": "solve", "solve1": "solve", "inv": "inv", "det": "det"}
_lock = threading.RLock()


class _Uncast:
    """NumPy casts a routine's result to float."""

    def __init__(self, result: Any) -> None:
        self._result = result

    def astype(self, *_: Any, **__: Any) -> Any:
        return self._result


class _Routines:
    def __init__(self, numeric: Any, symbolic: Callable[..., Any]) -> None:
        self._numeric, self._symbolic = numeric, symbolic

    def __getattr__(self, name: str) -> Any:
        def routine(*arrays: Any, **options: Any) -> Any:
            if not any(getattr(array, "dtype", float) == np.dtype(object) for array in arrays):
                return getattr(self._numeric, name)(*arrays, **options)
            if name not in _SYMBOLIC:
                raise TypeError(f"of np.linalg, solve, inv, det and norm take states, but {name} does not")
            return _Uncast(self._symbolic(_SYMBOLIC[name], *arrays))

        return routine


@contextmanager
def symbolic_routines(symbolic: Callable[..., Any]) -> Iterator[None]:
    """Inside, arrays of objects go to `symbolic(name, *arrays)`."""
    names = inspect.unwrap(np.linalg.solve).__globals__
    with _lock:
        numeric = names.get(_TABLE)
        names[_TABLE] = _Routines(numeric, symbolic)
        try:
            yield
        finally:
            names[_TABLE] = numeric


def dense(matrix: Any) -> Any:
    """Anything but a sparse matrix stays as it is."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@contextmanager
def symbolic_products(is_symbolic: Callable[[Any], bool], symbolic: Callable[[Any, Any], Any]) -> Iterator[None]:
    """Inside, a sparse matrix times symbols is `symbolic(matrix, symbols)`. SciPy's own loops take only numbers."""
    base = next(kind for kind in scipy.sparse.csr_array.__mro__[::-1] if _PRODUCT in vars(kind))

    def product(matrix: Any, other: Any) -> Any:
        return (symbolic if not scipy.sparse.issparse(other) and is_symbolic(other) else numeric)(matrix, other)

    with _lock:
        numeric = getattr(base, _PRODUCT)
        setattr(base, _PRODUCT, product)
        try:
            yield
        finally:
            setattr(base, _PRODUCT, numeric)
