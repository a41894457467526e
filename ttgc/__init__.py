"""Near-optimal feedback control by tensor-train gradient cross.

Names are imported on first use, so that `import ttgc` loads neither SciPy, CasADi nor Numba.
"""

from typing import TYPE_CHECKING

from ttgc.lazy import lazy_exports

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

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "control.controller": ["Controller"],
        "control.python_control": ["from_control", "to_control"],
        "control.simulation": ["simulate"],
        "control.synthesis": ["synthesize"],
        "errors": ["InputError", "SampleError"],
        "fit.approximate": ["approximate"],
        "model.loading": ["load_problem"],
        "model.problem": ["Problem"],
        "problems": [],
        "samplers.noise": ["NoisySampler"],
        "samplers.pontryagin": ["PMPSampler"],
        "samplers.sdre": ["SDRESampler"],
        "tt.train": ["TensorTrain"],
    },
)
