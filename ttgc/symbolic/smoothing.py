"""Round off the corners of norms and spread out kinks and jumps, so that Newton's method can work at them."""

from typing import Any

import casadi as ca
import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Op, Tape

_CORNERS = (Op.HYPOT, Op.SQRT, Op.FABS)
_LOGIC = (Op.NOT, Op.AND, Op.OR, Op.IF_ELSE_ZERO)
_CROSSINGS = 16  # points at which each switch is looked at


def rounded_off(tape: Tape, probes: Array, share: float) -> Tape:
    """Each norm r becomes sqrt(r^2 + e^2), where e is `share` of its typical size at the `probes`."""
    rows = tape.code.tolist()
    corners = [k for k, row in enumerate(rows) if row[0] in _CORNERS]
    if not corners:
        return tape
    watched = []
    for k, row in enumerate(rows):
        watched += [row] * (row[0] != Op.OUTPUT)
        if k in corners:
            watched.append([Op.OUTPUT, corners.index(k), row[1], 0])
    values = Tape(np.array(watched, np.uint32), tape.constants, (len(corners), 1), tape.registers)(probes)
    squares = (share * np.nan_to_num(values[:, :, 0]).mean(axis=0)) ** 2
    total, term = tape.registers, tape.registers + 1
    code = []
    for k, (op, target, a, b) in enumerate(rows):
        if k not in corners:
            code.append([op, target, a, b])
            continue
        code.append([Op.CONST, total, len(tape.constants) + corners.index(k), 0])
        if op == Op.SQRT:
            code.append([Op.ADD, total, total, a])
        else:
            for operand in (a, b) if op == Op.HYPOT else (a,):
                code += [[Op.SQ, term, operand, operand], [Op.ADD, total, total, term]]
        code.append([Op.SQRT, target, total, total])
    return Tape(np.array(code, np.uint32), np.r_[tape.constants, squares], tape.shape, tape.registers + 2)


def _switch(op: int, a: Any, b: Any) -> Any:
    """What is zero at the operation's kink or jump. None if it has neither."""
    if op in (Op.FABS, Op.SIGN):
        return a
    if op in (Op.FMIN, Op.FMAX, Op.LT, Op.LE):
        return b - a
    if op == Op.HYPOT:
        return ca.hypot(a, b)
    if op == Op.SQRT and _is_sum_of_squares(a):
        return ca.sqrt(a)
    return b if op == Op.COPYSIGN else None


def _is_sum_of_squares(a: Any) -> bool:
    """A guard that is 0 or 1 may be among the terms."""
    if a.op() == ca.OP_ADD:
        return _is_sum_of_squares(a.dep(0)) and _is_sum_of_squares(a.dep(1))
    return a.op() in (ca.OP_SQ, ca.OP_EQ, ca.OP_NOT)


def _softly(op: int, a: Any, b: Any, width: Any) -> Any:
    """The operation, with |s| taken as sqrt(s^2 + width^2) for its switch s."""
    switch = _switch(op, a, b)
    size = ca.sqrt((a if op == Op.SQRT else a * a + b * b if op == Op.HYPOT else switch**2) + width**2)
    return {
        Op.FMIN: (a + b - size) / 2,
        Op.FMAX: (a + b + size) / 2,
        Op.LT: (1 + switch / size) / 2,
        Op.LE: (1 + switch / size) / 2,
        Op.SIGN: switch / size,
        Op.COPYSIGN: ca.fabs(a) * switch / size,
    }.get(Op(op), size)


def _switches(tape: Tape, symbols: Any, moving: slice) -> list[Any]:
    """In the tape's order. One that reads none of the `moving` inputs is None."""
    found = []

    def note(op: int, a: Any, b: Any) -> None:
        if (switch := _switch(op, a, b)) is not None:
            found.append(switch if ca.depends_on(switch, symbols[moving]) else None)

    tape.expression(symbols, guarded=False, rewrite=note)
    return found


def softened(expression: Any, symbols: Any, moving: slice, probes: Array, share: Any) -> Any:
    """With each kink or jump in the `moving` symbols spread over `share` of its switch's size at the `probes`."""
    tape = Tape.record(symbols, expression)
    switches = iter(_switches(tape, symbols, moving))
    soft = {}  # truth values that now lie between 0 and 1, by their identity

    def soften(op: int, a: Any, b: Any) -> Any:
        if _switch(op, a, b) is not None and (switch := next(switches)) is not None:
            size = np.sqrt(np.mean(np.nan_to_num(Tape.record(symbols, switch)(probes)) ** 2))
            result = _softly(op, a, b, share * (size or 1.0))
        elif op in _LOGIC and (a.element_hash() in soft or (op in (Op.AND, Op.OR) and b.element_hash() in soft)):
            result = 1 - a if op == Op.NOT else a + b - a * b if op == Op.OR else a * b
        else:
            return None
        if op in (Op.LT, Op.LE, Op.NOT, Op.AND, Op.OR):
            soft[result.element_hash()] = result
        return result

    return tape.expression(symbols, guarded=False, rewrite=soften)


def has_kinks(tape: Tape, moving: slice, probes: Array, corners: Array) -> bool:
    """Whether the tape or its slope jumps between two of the `probes`, or at one of the `corners`.

    Only its `moving` inputs count. v |v| and max(x, 0)^2 have no kink.
    """
    symbols = ca.SX.sym("w", probes.shape[1])
    may_have = np.isin(tape.code[:, 0], (*_CORNERS, Op.SIGN, Op.FMIN, Op.FMAX, Op.LT, Op.LE, Op.COPYSIGN)).any()
    switches = [each for each in _switches(tape, symbols, moving) if each is not None] if may_have else []
    if not switches:
        return False
    lines = [_crossings(Tape.record(symbols, switch), probes) for switch in switches]
    lines.append((corners, probes[: len(corners)] - corners))
    points, directions = map(np.vstack, zip(*lines))
    values = ca.vec(tape.expression(symbols))
    slopes = ca.jacobian(values, symbols[moving])
    direction = ca.SX.sym("direction", slopes.shape[1])
    along = Tape.record(ca.vertcat(symbols, direction), ca.densify(ca.horzcat(values, slopes @ direction)))

    def at(share: float) -> Array:
        return along(np.hstack([points + share * directions, directions[:, moving]]))

    with np.errstate(all="ignore"):
        near, far = (np.abs(at(share) - at(-share)) for share in (1e-9, 1e-6))
        rounding = 1e-7 * np.nansum(np.abs([at(0.01), at(-0.01)]), axis=(0, 3))[..., None]
        return bool((near > 0.1 * far + rounding).any())


def _crossings(switch: Tape, probes: Array) -> tuple[Array, Array]:
    """Some points where the switch changes its sign, and the directions of the lines that they were found on."""
    values = switch(probes)[:, 0, 0]
    below, above = probes[values < 0], probes[values > 0]
    count = min(len(below), len(above), _CROSSINGS)
    below, above = below[:count], above[:count]
    directions = above - below
    for _ in range(45):
        middle = (below + above) / 2
        is_above = switch(middle)[:, 0] > 0
        below, above = np.where(is_above, below, middle), np.where(is_above, middle, above)
    return below, directions
