"""One way to compile kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc

from ttgc.runtime.compiling import compiled_once, share_compilation
from ttgc.runtime.inner_kernels import InnerCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused. NaN and infinity keep their meaning, because the checks rely on them.
_FAST = {"reassoc", "contract", "nsz"}


def kernel(
    *,
    exact: bool = False,
    nogil: bool = True,
    inline: bool = False,
    lean: bool = False,
    inner: bool = False,
    merged: bool = False,
) -> Callable[[Function], Function]:
    """Compile with Numba and cache on disk. `exact` keeps the order of floating-point operations.

    A `lean` kernel cannot allocate. In return it counts no references, so that taking a row of an array is free.
    An `inner` kernel is lean, and only other kernels can call it, which makes it quicker to compile. It is also
    exact: each caller has a copy of it, and the first that a process loads serves all, so they must round alike.

    A call copies every field of the tuples that it is given, so LLVM puts a `merged` kernel into its callers. Numba
    does that for an `inline` one, which then takes its caller's options and may return arrays.
    """
    decorator = numba.njit(
        nogil=nogil,
        no_cfunc_wrapper=True,
        fastmath=False if exact or inner else _FAST,
        error_model="numpy",
        inline="always" if inline else "never",
        forceinline=merged,
        **({"_nrt": False} if lean or inner else {}),
        **({"no_cpython_wrapper": True, "pipeline_class": InnerCompiler} if inner else {}),
    )
    return cast("Callable[[Function], Function]", lambda function: compiled_once(decorator(function)))


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Like `numba.cfunc`, with the kernels' cache. The code at its `address` lives as long as the result."""
    options = {"error_model": "numpy"}
    compiled = CFunc(function, (signature.args, signature.return_type), locals={}, options=options)
    share_compilation(compiled, function, options)
    compiled.compile()
    return compiled
