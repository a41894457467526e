"""Near-optimal feedback control by tensor-train gradient cross.

Names are imported on first use, so that `import ttgc` loads neither SciPy, CasADi nor Numba.
"""

from typing import TYPE_CHECKING

from ttgc.runtime.lazy import lazy_exports

if TYPE_CHECKING:
    from ttgc import problems
    from ttgc.control.controller import Controller
    from ttgc.errors import InputError, SampleError
    from ttgc.evaluation.assess import assess
    from ttgc.export.python_control import from_control, to_control
    from ttgc.fit.approximate import approximate
    from ttgc.fit.scattered import fit_samples
    from ttgc.model.problem import Problem
    from ttgc.reading.loading import load_problem
    from ttgc.samplers.noise import NoisySampler
    from ttgc.samplers.paths.sampler import PathSampler
    from ttgc.samplers.pontryagin.sampler import PMPSampler
    from ttgc.samplers.sdre.sampler import SDRESampler
    from ttgc.simulation.simulate import simulate
    from ttgc.synthesis.synthesize import synthesize
    from ttgc.tt.train import TensorTrain

__version__ = "0.4.0"

__all__ = [
    "Controller",
    "InputError",
    "NoisySampler",
    "PMPSampler",
    "PathSampler",
    "Problem",
    "SDRESampler",
    "SampleError",
    "TensorTrain",
    "approximate",
    "assess",
    "fit_samples",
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
        "export.python_control": ["from_control", "to_control"],
        "simulation.simulate": ["simulate"],
        "evaluation.assess": ["assess"],
        "synthesis.synthesize": ["synthesize"],
        "samplers.paths.sampler": ["PathSampler"],
        "errors": ["InputError", "SampleError"],
        "fit.approximate": ["approximate"],
        "fit.scattered": ["fit_samples"],
        "reading.loading": ["load_problem"],
        "model.problem": ["Problem"],
        "problems": [],
        "samplers.noise": ["NoisySampler"],
        "samplers.pontryagin.sampler": ["PMPSampler"],
        "samplers.sdre.sampler": ["SDRESampler"],
        "tt.train": ["TensorTrain"],
    },
)
