"""Round a controller to a smaller rank, and measure what that costs."""

from dataclasses import replace

from ttgc.arrays import box_points
from ttgc.control.controller import Controller, law_of
from ttgc.synthesis.assessment import relative_error


def rounded(controller: Controller, max_rank: int) -> tuple[Controller, float]:
    """The smaller controller, and the relative L2 change of its control on random points of the box."""
    law, problem = law_of(controller), controller.problem
    inner = law.inner and law.inner.round(max_rank=max_rank)
    smaller = Controller(replace(law, train=law.train.round(max_rank=max_rank), inner=inner))
    points = box_points(problem.lower, problem.upper, 4000, 24)
    return smaller, relative_error(smaller(points) - problem.holding, controller(points) - problem.holding)
