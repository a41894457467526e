"""What a caller tells a controller beside the state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ttgc.errors import InputError, unknown
from ttgc.model.problem import Problem
from ttgc.runtime.arrays import Array, as_numbers


def parameter_values(problem: Problem, p: Any) -> Array:
    """Shape (q,) or (N, q), from such an array, a dict of some values by name, or None for the defaults."""
    if p is None:
        return problem.defaults
    if isinstance(p, Mapping):
        for name in p:
            if name not in problem.varying:
                fixed = " It was fixed when the controller was fitted; list it in [varying]." * (
                    name in problem.parameters
                )
                raise InputError(f"{unknown('varying parameter', str(name), problem.varying)}{fixed}")
        p = [p.get(name, default) for name, default in zip(problem.varying, problem.defaults)]
    values = np.atleast_1d(as_numbers(p, "p"))
    if values.ndim > 2 or values.shape[-1] != len(problem.varying):
        wanted = (
            f"a value for each of {', '.join(problem.varying)}"
            if problem.varying
            else "nothing, since no parameter varies"
        )
        raise InputError(f"p must hold {wanted}; it has shape {values.shape}.")
    return values
