"""The exported C on a Cortex-M4 under QEMU: flash, stack and instructions per control.

It needs Debian's gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm. `--fits=DIR` reuses the
controllers that are in DIR. The instructions are the most that one call takes, on states all over the domain.
"""

import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from measuring import header, inside, row
from published import flag_values, plant

import ttgc
from ttgc.control.controller import law_of
from ttgc.evaluation.scenarios import draw_scenarios
from ttgc.export.c_source import c_source
from ttgc.export.c_text import literals
from ttgc.simulation.scenarios import run_scenarios
from ttgc_storage import load_controller

GCC = ["arm-none-eabi-gcc", "-std=c99", "-O2", "-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"]
LINK = [
    "-nostartfiles",
    "--specs=nosys.specs",
    "-Wl,--gc-sections,--section-start=.vectors=0,-Ttext=0x100,-Tdata=0x20000000,-e,reset,-u,vectors",
]
QEMU = [
    "qemu-system-arm",
    "-machine",
    "mps2-an386",
    "-nographic",
    "-monitor",
    "none",
    "-serial",
    "none",
    "-semihosting",
]
STATES = 20


def tutorial():
    """The plant with which it ends."""
    text = (Path(__file__).parents[1] / "docs" / "your-problem.md").read_text()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "gauged.toml")
        path.write_text("".join(re.findall(r"Save this as .*\n\n```toml\n([^`]*)```", text)))
        return ttgc.load_problem(path)


def inputs(controller):
    """Rows [x | y]. An estimator gets those of a run in which the disturbances move."""
    problem = controller.problem
    if not problem.needs_estimator:
        return np.tile(inside(problem, STATES), 2)
    scenario = draw_scenarios(problem, 1, 0)
    told = len(problem.signals.told)
    scenario.signals[..., :told] = problem.family.upper[:told]
    runs = run_scenarios(problem, controller, scenario)
    return np.hstack([runs.states[0, :-1], runs.measurements[0]])


def measure(controller, single, folder):
    problem, source = controller.problem, c_source(law_of(controller), single=single)
    for name, text in source.files.items():
        Path(folder, name).write_text(text)
    Path(folder, "states.h").write_text(literals(inputs(controller), single))
    parameters = f"(const real[]){{{literals(problem.family.upper, single)}}}" if problem.varying else "0"

    def run(*command):
        return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True, timeout=60)

    run(*GCC, "-fstack-usage", "-ffunction-sections", "-fdata-sections", "-c", "controller.c")
    harness = [
        f"-Dreal={'float' if single else 'double'}",
        f"-DPARAMETERS={parameters}",
        "-I.",
        Path(__file__).with_name("cortex_m4.c"),
    ]
    run(*GCC, *LINK, *harness, "controller.o", "-lm", "-o", "all.elf")
    wrong, touched, *counts = map(int, run(*QEMU, "-icount", "shift=6", "-kernel", "all.elf").stderr.split())
    assert not wrong, "the self-test failed"
    frames = sum(map(int, re.findall(r"\t(\d+)\t", Path(folder, "controller.su").read_text())))
    assert frames <= source.stack_bytes, "the stated stack is no bound"
    flash = int(run("arm-none-eabi-size", "all.elf").stdout.split()[6])
    return f"{source.constant_bytes / 1e3:.1f}", f"{flash / 1e3:.0f}", source.stack_bytes, frames, touched, *counts


def fitted(name):
    kept = [Path(folder, name) for folder in flag_values("fits") if Path(folder, name, "controller.zarr").exists()]
    return load_controller(kept[0]) if kept else ttgc.synthesize(plant(name)).controller


if __name__ == "__main__":
    header(
        "controller", "precision", "constants, kB", "flash, kB", "stack: stated", "GCC's frames", "touched, with libm",
        "instructions: step", "update",
    )  # fmt: skip
    fits = {name: fitted(name) for name in ("f8", "quadrotor", "tanks-levels")}
    fits["Cucker-Smale, box fit, 10 states"] = ttgc.synthesize(ttgc.problems.cucker_smale(5), tol=2e-3).controller
    fits["the tutorial's, with its estimator"] = ttgc.synthesize(tutorial()).controller
    for name, controller in fits.items():
        for single in (True, False):
            with tempfile.TemporaryDirectory() as folder:
                row(name, "single" if single else "double", *measure(controller, single, folder))
