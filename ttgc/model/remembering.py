"""Slow results that follow from a problem. Equal problems share them, since a worker gets a new copy each time."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ttgc.model.problem import Problem

T = TypeVar("T")
_KEPT = 16


def remembered(function: Callable[[Problem], T]) -> Callable[[Problem], T]:
    results = OrderedDict[tuple[str, bytes], T]()
    lock = threading.Lock()

    @functools.wraps(function)
    def recall(problem: Problem) -> T:
        ranges = (problem.family.lower, problem.family.upper) if problem.family else ()
        key = problem.line_digest, np.concatenate([problem.upper - problem.lower, *ranges]).tobytes()
        with lock:
            if key not in results:
                results[key] = function(problem)
                if len(results) > _KEPT:
                    results.popitem(last=False)
            return results[key]

    return recall
