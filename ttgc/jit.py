"""One way to compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused. NaN and infinity keep their meaning, because the checks rely on them.
_FAST = {"reassoc", "contract", "nsz"}


def kernel(*, exact: bool = False, nogil: bool = True, inline: bool = False) -> Callable[[Function], Function]:
    """Compile with Numba and cache on disk. `exact` keeps the order of floating-point operations."""
    decorator = numba.njit(
        cache=True,
        nogil=nogil,
        no_cfunc_wrapper=True,
        fastmath=False if exact else _FAST,
        error_model="numpy",
        inline="always" if inline else "never",
    )
    return cast("Callable[[Function], Function]", decorator)
