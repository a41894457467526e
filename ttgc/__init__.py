"""Near-optimal feedback control by tensor-train gradient cross.

Names are imported on first use, so that `import ttgc` loads neither SciPy, CasADi nor Numba.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ttgc import problems
    from ttgc.control.controller import Controller
    from ttgc.control.python_control import from_control, to_control
    from ttgc.control.simulation import simulate
    from ttgc.control.synthesis import synthesize
    from ttgc.errors import InputError, SampleError
    from ttgc.fit.approximate import approximate
    from ttgc.model.loading import load_problem
    from ttgc.model.problem import Problem
    from ttgc.samplers.noise import NoisySampler
    from ttgc.samplers.pontryagin import PMPSampler
    from ttgc.samplers.sdre import SDRESampler
    from ttgc.tt.train import TensorTrain

__version__ = "0.1.0"

__all__ = [
    "Controller",
    "InputError",
    "NoisySampler",
    "PMPSampler",
    "Problem",
    "SDRESampler",
    "SampleError",
    "TensorTrain",
    "approximate",
    "from_control",
    "load_problem",
    "problems",
    "simulate",
    "synthesize",
    "to_control",
]

_HOMES = {
    "Controller": "control.controller",
    "InputError": "errors",
    "NoisySampler": "samplers.noise",
    "PMPSampler": "samplers.pontryagin",
    "Problem": "model.problem",
    "SDRESampler": "samplers.sdre",
    "SampleError": "errors",
    "TensorTrain": "tt.train",
    "approximate": "fit.approximate",
    "from_control": "control.python_control",
    "load_problem": "model.loading",
    "simulate": "control.simulation",
    "synthesize": "control.synthesis",
    "to_control": "control.python_control",
}


def __getattr__(name: str) -> Any:
    if name == "problems":
        return import_module("ttgc.problems")
    if name not in _HOMES:
        raise AttributeError(f"module 'ttgc' has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"ttgc.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
