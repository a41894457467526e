"""Round off the corners of norms, so that Newton's method can work at them."""

import numpy as np

from ttgc.runtime.arrays import Array
from ttgc.symbolic.tape import Op, Tape

_CORNERS = (Op.HYPOT, Op.SQRT, Op.FABS)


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
