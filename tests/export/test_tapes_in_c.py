"""A tape means the same in the interpreter, in machine code and in C."""

import ctypes
import os
import subprocess
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from ttgc.export.c_text import statements
from ttgc.reading.expressions import parse
from ttgc.symbolic.machine_code import Native
from ttgc.symbolic.tape import Tape

KNOTS, VALUES = [-2, -0.5, 0, 1, 2.5], [-3, -1, 0, 0.5, 4]


@pytest.mark.parametrize(
    ("text", "reference", "points"),
    [
        ("sign(x)", np.sign, [-2, 0, 3, np.nan]),
        ("atan2(0.5, x)", lambda x: np.arctan2(0.5, x), [-2, 0, 1e-320, 3, np.inf, np.nan]),
        ("atan2(x, 2)", lambda x: np.arctan2(x, 2), [-2, 0, 3, -np.inf]),
        (f"interp(x, {KNOTS}, {VALUES})", lambda x: np.interp(x, KNOTS, VALUES), [-3, -0.5, 0.7, 4]),
        (f"spline(x, {KNOTS}, {VALUES})", CubicSpline(KNOTS, VALUES), [-3, -0.5, 0.7, 4, np.nan]),
    ],
)
def test_all_three_agree_with_numpy(text, reference, points):
    x = ca.SX.sym("x")
    tape = Tape.record(x, parse(text, {"x": x}))
    body = statements(tape, False, "x", lambda place, value: f"out[{place}] = {value};")
    head = f"void tape(double *x, double *b, double *c, double *out) {{ double w[{tape.registers}];"
    Path("tape.c").write_text(f"#include <math.h>\n{head}\n{body}\n}}\n")
    subprocess.run(["cc", "-shared", "-fPIC", "tape.c", "-o", "tape.so", "-lm"], check=True)
    native = Native(tape, (1, 0))
    in_memory = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)(native.address)
    for point in points:
        expected = pytest.approx(reference(point), nan_ok=True)
        assert tape(np.array([[point]])).item() == expected
        for function in (in_memory, ctypes.CDLL(os.path.abspath("tape.so")).tape):
            out = ctypes.c_double()
            function(ctypes.byref(ctypes.c_double(point)), None, None, ctypes.byref(out))
            assert out.value == expected
