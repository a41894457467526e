"""Symbolic work in several threads, as in a sweep or on a worker."""

import subprocess
import sys
import threading
import weakref

import casadi as ca

import ttgc.symbolic.tape  # noqa: F401

SHARING_CONSTANTS = """
from concurrent.futures import ThreadPoolExecutor
import casadi as ca, numpy as np
from ttgc.symbolic.tape import Tape

constants = ca.DM(np.arange(300) + 0.5)

def work(_):
    x = ca.SX.sym("x")
    for _ in range(500):
        ca.Function("f", [x], [ca.SX(constants) * x])(x)
        ca.SX(constants)
    return Tape.record(x, ca.SX(constants) * x).digest()

print(len(set(ThreadPoolExecutor(3).map(work, range(3)))))
"""


def test_threads_that_share_constants_do_not_crash_the_process():
    ran = subprocess.run([sys.executable, "-c", SHARING_CONSTANTS], capture_output=True, text=True, check=False)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "1\n", "")


def test_a_dropped_expression_is_freed_by_the_next_call():
    dropped = weakref.ref(ca.SX.sym("x", 3))
    ca.SX.sym("y")
    assert dropped() is None


def test_a_callers_own_numerical_work_holds_up_no_other_thread():
    class Waiting(ca.Callback):
        def eval(self, inputs):
            other = threading.Thread(target=ca.SX.sym, args=["x"], daemon=True)
            other.start()
            other.join(30)
            return [float(other.is_alive())]

    waiting = Waiting()
    waiting.construct("waiting", {})
    assert float(waiting(1.0)) == 0
