"""Roots whose slope at zero is 0, where the chain rule would give 0/0 or infinity times 0.

|v| v, max(|u| - 1, 0)^2 and max(q, 0)^1.5 have derivatives everywhere, though the roots in them do not. A guarded root
has the same values. It is taken of 1 in place of 0, and then multiplied by 0.
"""

from typing import Any

import casadi as ca


def guarded_sqrt(a: Any) -> Any:
    if _crosses_zero(a):
        return ca.sqrt(a)
    is_zero = ca.eq(a, 0)
    return ca.sqrt(a + is_zero) * ca.logic_not(is_zero)


def guarded_power(a: Any, exponent: Any) -> Any:
    """From the exponent 2 on, the first two derivatives are finite as they are."""
    if _crosses_zero(a) or not (exponent.is_constant() and 0 < float(exponent) < 2):
        return ca.SX.binary(ca.OP_POW, a, exponent)
    is_zero = ca.eq(a, 0)
    return ca.SX.binary(ca.OP_POW, a + is_zero, exponent) * ca.logic_not(is_zero)


def guarded_hypot(a: Any, b: Any) -> Any:
    is_zero = ca.logic_and(ca.eq(a, 0), ca.eq(b, 0))
    return ca.hypot(a + is_zero, b) * ca.logic_not(is_zero)


def _crosses_zero(a: Any) -> bool:
    """Such as h, 2 g h and 1 - x^2. Where their roots vanish, the slope is truly infinite, so they need no guard."""
    operands = [a.dep(k) for k in range(a.n_dep())]
    variable = [operand for operand in operands if not operand.is_constant()]
    if a.op() in (ca.OP_ADD, ca.OP_SUB):
        return len(variable) == 1 or all(operand.is_leaf() for operand in variable)
    if a.op() in (ca.OP_MUL, ca.OP_DIV, ca.OP_NEG, ca.OP_TWICE) and len(variable) == 1:
        return _crosses_zero(variable[0])
    return not operands
