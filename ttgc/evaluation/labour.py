"""Where a fit's training and closed-loop runs are done."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ttgc.kernels.integration import Runs
from ttgc.runtime.arrays import Array

Result = TypeVar("Result")
Report = Callable[[float], None]  # gets the share that is done


class Labour:
    """Does it all in this process. A subclass may send it to workers, so the work must pickle and change nothing."""

    def do(self, work: Callable[[], Result]) -> Result:
        return work()

    def do_reporting(self, work: Callable[[Report], Result], report: Report) -> Result:
        """For long work. What is done elsewhere need not report."""
        return work(report)

    def runs(self, run: Callable[[Array, Array], Runs], starts: Array, ends: Array | float) -> Runs:
        """`run(starts, ends)`. The runs are independent, so they may be done in parts."""
        return run(starts, np.broadcast_to(ends, len(starts)))
