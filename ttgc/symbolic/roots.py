"""Roots whose slope at zero is 0, where the chain rule would give 0/0 or infinity times 0.

|v| v, max(|u| - 1, 0)^2 and max(q, 0)^1.5 have derivatives everywhere, though the roots in them do not. A guarded root
has the same values. It is taken of 1 in place of 0, and then multiplied by 0.
"""

from typing import Any

import casadi as ca

GUARDED = {ca.OP_SQRT, ca.OP_HYPOT, ca.OP_POW, ca.OP_SQ}


class GuardedRoots:
    """Builds the operations in `GUARDED`, for one expression."""

    def __init__(self) -> None:
        self._squares: dict[int, tuple[Any, Any]] = {}  # by a root's identity: itself, kept alive, and its square

    def apply(self, op: int, a: Any, b: Any) -> Any:
        if op == ca.OP_SQ:  # a guard would hide the curvature of a squared norm
            known = self._squares.get(a.element_hash())
            return known[1] if known else ca.SX.unary(op, a)
        if op == ca.OP_HYPOT:
            is_zero = ca.logic_and(ca.eq(a, 0), ca.eq(b, 0))
            return self._noted(ca.hypot(a + is_zero, b) * ca.logic_not(is_zero), a * a + b * b)
        # From the exponent 2 on, the first two derivatives are finite as they are.
        is_root = op == ca.OP_SQRT or (b.is_constant() and 0 < float(b) < 2)
        if not is_root or _crosses_zero(a):
            return ca.sqrt(a) if op == ca.OP_SQRT else ca.SX.binary(op, a, b)
        is_zero = ca.eq(a, 0)
        if op == ca.OP_SQRT:
            return self._noted(ca.sqrt(a + is_zero) * ca.logic_not(is_zero), a)
        return ca.SX.binary(op, a + is_zero, b) * ca.logic_not(is_zero)

    def _noted(self, root: Any, square: Any) -> Any:
        self._squares[root.element_hash()] = root, square
        return root


def _crosses_zero(a: Any) -> bool:
    """Such as h, 2 g h and 1 - x^2. Where their roots vanish, the slope is truly infinite, so they need no guard."""
    operands = [a.dep(k) for k in range(a.n_dep())]
    variable = [operand for operand in operands if not operand.is_constant()]
    if a.op() in (ca.OP_ADD, ca.OP_SUB):
        return len(variable) == 1 or all(operand.is_leaf() for operand in variable)
    if a.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE) and len(variable) == 1:
        return _crosses_zero(variable[0])
    return not operands
