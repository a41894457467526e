"""A default fit's C in single precision, at -O2, on the sampled and the ideal plants: its time, bytes and quality.

    python benchmarks/small_c.py [PLANT ...] [--beside=CHECKOUT] [--fits=DIR] [--fits-beside=DIR]

`--beside` also fits and exports with that checkout of another commit. `--fits` and `--fits-beside` keep each side's
controllers and the times of their fits, and reuse those that are there. A fit has `--direct --workers 0`.

The C itself runs the loop from every reference start. Its time is the mean over states of those runs, the same for both
sides, with each call waiting for the last. The sides take turns.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from closed_loop import Loop, exported, gap_of, percent, two_digits
from measuring import header, row
from published import AFFINE, AS_WRITTEN, EXAMPLES, SAMPLED, fit

COMPILER = ["cc", "-std=c99", "-O2", "-shared", "-fPIC"]
FLAGS = "--direct", "--workers", "0"
CALLS = 4096
REPEATS = 50
# `ttgc export` writes the same files, and then spends seconds on a verdict.
_EXPORT = """
import pathlib, sys
from ttgc.control.controller import law_of
from ttgc.export.c_source import c_source
from ttgc_storage import load_controller
source = c_source(law_of(load_controller(sys.argv[1])), single=sys.argv[3] == "True")
for name, text in source.files.items():
    pathlib.Path(sys.argv[2], name).write_text(text)
print(source.constant_bytes)
"""


class Side(NamedTuple):
    checkout: Path | None
    fits: Path


class Figures(NamedTuple):
    nanoseconds: float
    constant_bytes: int
    seconds: float  # of the processor, for the fit
    succeeds: bool
    gap: float


@cache
def warm_up(checkout):
    """So that no timed fit compiles ttgc's kernels."""
    for name in ("f8", "f8-slew"):
        with tempfile.TemporaryDirectory() as folder:
            fit(EXAMPLES / f"{name}.toml", Path(folder, name), "--max-paths=16", *FLAGS, checkout=checkout)


def children_seconds():
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def kept_fit(name, fits, checkout=None):
    """Fits into fits/name, unless that has a controller. The processor's seconds, or NaN if they were not recorded."""
    out, record = fits.resolve() / name, fits / f"{name}.json"
    if not (out / "controller.zarr").exists():
        warm_up(checkout)
        began = children_seconds()
        status = fit(EXAMPLES / f"{name}.toml", out, *FLAGS, checkout=checkout)["status"]
        if not (out / "controller.zarr").exists():
            sys.exit(f"{name}: the fit ended with status {status} and no controller.")
        record.write_text(json.dumps({"cpu": children_seconds() - began}))
    return json.loads(record.read_text())["cpu"] if record.exists() else np.nan


def write_c(fitted, folder, single, checkout=None):
    """Returns the bytes of its constants."""
    folder.mkdir()
    environment = dict(os.environ)
    if checkout:
        environment["PYTHONPATH"] = os.pathsep.join(str(checkout / each) for each in ("", "storage", "flows"))
    command = [sys.executable, "-P", "-c", _EXPORT, fitted, folder, str(single)]
    return int(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)


def measure(name, sides, folder):
    """Prints the plant's row, and returns the figures of each side."""
    seconds = [kept_fit(name, side.fits, side.checkout) for side in sides]
    sizes = [write_c(side.fits / name, folder / str(k), True, side.checkout) for k, side in enumerate(sides)]
    feedbacks = [exported(folder / str(k), "float", COMPILER) for k in range(len(sides))]
    loop = Loop(name, folder)
    runs = [loop.runs(feedback) for feedback in feedbacks]
    visited = np.vstack([run.inputs for run in runs[0] if run.succeeds])
    calls = runs[0][0]._replace(inputs=visited[np.linspace(0, len(visited) - 1, CALLS).astype(int)])
    times = [own.mean() for own in loop.times([(feedback, [calls]) for feedback in feedbacks], 256, REPEATS)]
    counts = [sum(run.succeeds for run in own) for own in runs]
    gaps = list(map(gap_of, runs))
    row(
        name,
        *(f"{count} of {len(loop.trials)}" for count in counts),
        *map(percent, gaps),
        *map(round, times),
        *(f"{other / times[0]:.1f}×" for other in times[1:]),
        *sizes,
        *(f"{sizes[0] / other:.2f}" for other in sizes[1:]),
        *(f"{each:.1f}" for each in seconds),
    )
    return list(map(Figures, times, sizes, seconds, np.equal(counts, len(loop.trials)), gaps))


def summarise(own, other=None):
    """Each side's figures are arrays over the plants."""
    print(f"\nEvery start settles on {own.succeeds.sum():.0f} of {len(own.gap)} plants.", end=" ")
    print(f"The largest gap is {percent(own.gap.max())}. The fits take {own.seconds.sum():.0f} s in all.")
    if other:
        speeds, shares = other.nanoseconds / own.nanoseconds, own.constant_bytes / other.constant_bytes
        print(f"The C is {two_digits(np.median(speeds))}× as fast at the median plant,", end=" ")
        print(f"and {two_digits(speeds.min())}× at the least. It has {np.median(shares):.2f} of the bytes", end=" ")
        print(f"at the median plant, and {shares.max():.2f} at the most.")
        print(f"The fits take {own.seconds.sum() / other.seconds.sum():.2f} of the time beside.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("plants", nargs="*", default=SAMPLED + AFFINE + AS_WRITTEN)
    for flag in ("--beside", "--fits", "--fits-beside"):
        parser.add_argument(flag, type=lambda path: Path(path).resolve())
    options, _ = parser.parse_known_args()  # run.py passes every benchmark's flags
    if options.beside and not (options.beside / "ttgc").is_dir():
        parser.error(f"{options.beside} is not a checkout of ttgc.")
    if options.beside:
        header(
            "plant", "settle", "beside", "gap", "beside", "ns", "beside", "as fast", "bytes", "beside", "share",
            "fit, CPU s", "beside",
        )  # fmt: skip
    else:
        header("plant", "settle", "gap", "ns", "bytes", "fit, CPU s")
    with tempfile.TemporaryDirectory() as scratch:
        sides = [Side(None, options.fits or Path(scratch, "fits"))]
        if options.beside:
            sides.append(Side(options.beside, options.fits_beside or Path(scratch, "fits-beside")))
        figures = [measure(name, sides, Path(tempfile.mkdtemp(dir=scratch))) for name in options.plants]
    summarise(*(Figures(*side) for side in np.transpose(figures, (1, 2, 0))))
