"""What the user wrote, as CasADi expressions of the states x, the controls u and the varying parameters p."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import casadi as ca
import numpy as np

from ttgc.errors import InputError, located
from ttgc.model.arguments import casadi_order, takes_control_first
from ttgc.symbolic.tracing import to_matrix, trace


def takes_parameters(given: Any, count: int) -> bool:
    """Whether a Python function has an argument after its first `count`."""
    return callable(given) and not isinstance(given, ca.Function) and len(inspect.signature(given).parameters) > count


class Statement:
    """`symbols` are the user's own for the states and controls, if the problem is written in CasADi expressions."""

    def __init__(
        self, sizes: tuple[int, int], symbols: Sequence[Any], parameters: Mapping[str, Any], varying: Sequence[str]
    ) -> None:
        self.x, self.u, self.p = ca.SX.sym("x", sizes[0]), ca.SX.sym("u", sizes[1]), ca.SX.sym("p", len(varying))
        self._symbols, self.parameters, self.varying = symbols, dict(parameters), varying

    def with_further(self, names: Sequence[str], symbols: Any) -> Statement:
        """The same, where the parameters also hold these symbols."""
        wider = copy(self)
        wider.p, wider.varying = ca.vertcat(self.p, symbols), (*self.varying, *names)
        return wider

    def expression(self, given: Any, count: int) -> Any:
        """`given` is a function of the first `count` of x and u, and perhaps of the parameters."""
        vectors = [self.x, self.u][:count]
        if isinstance(given, ca.SX | ca.MX):
            try:
                given = ca.Function("f", list(self._symbols[:count]), [given])
            except (RuntimeError, NotImplementedError):
                raise InputError("`states` and `controls` must be the expression's only CasADi symbols.") from None
            return trace(given, *vectors)
        if not callable(given):
            raise InputError(f"expected a function or a CasADi expression, not {type(given).__name__}.")
        if isinstance(given, ca.Function):
            if given.n_in() > count and self.varying:
                vectors.append(self.p)
            order = casadi_order(given, [vector.numel() for vector in vectors], self._symbols) if count == 2 else None
            return trace(given, *(vectors if order is None else [vectors[role] for role in order]))
        if count == 2 and takes_control_first(given, self._symbols):
            vectors.reverse()
        if not (self.parameters and takes_parameters(given, count)):
            return trace(given, *vectors)
        if not self.varying:
            return trace(lambda *vectors: given(*vectors, self.parameters), *vectors)
        return trace(lambda *vectors: given(*vectors[:-1], self._with(vectors[-1])), *vectors, self.p)

    def _with(self, p: Any) -> dict[str, Any]:
        return self.parameters | {name: p[i] for i, name in enumerate(self.varying)}

    def at_defaults(self, given: Any) -> Any:
        """Weights, bounds and the equilibrium may be functions of the parameters."""
        return given(self.parameters) if callable(given) else given

    def entries(self, given: Any, key: str, arrange: Callable[[Any], Any], at_defaults: np.ndarray) -> Any:
        """The same as a matrix in p. `arrange` puts what the function returns into rows."""
        if not callable(given):
            return ca.SX(ca.DM(at_defaults))
        with located(key):
            return trace(lambda p: to_matrix(arrange(given(self._with(p)))), self.p)
