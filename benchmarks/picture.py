"""The README's picture, from a fit of examples/cart-pole-track.toml: `picture.py RUN FILE`."""

import sys

import numpy as np
from matplotlib.figure import Figure
from published import references

import ttgc
from ttgc.control.loop_law import LoopLaw
from ttgc_storage import load_controller

END = 1.5
LIMITS = {"cart's position, m": 1.2, "cart's speed, m/s": 3, "pole's angle, rad": None, "force, N": 80}


def curves(problem, feedback, start):
    run = ttgc.simulate(problem, feedback, start, END, times=np.linspace(0, END, 1201))
    return run.times, np.column_stack([run.states[:, [0, 2, 1]], run.controls])


if __name__ == "__main__":
    controller = load_controller(sys.argv[1])
    problem = controller.problem
    lqr = ttgc.Controller(LoopLaw.lqr(problem))
    # Of the starts from which LQR holds the pole up, the one where it passes the speed limit most.
    runs = [(curves(problem, lqr, start)[1], start) for start in references("cart-pole-track")[0]]
    start = max((np.abs(run[:, 1]).max(), tuple(start)) for run, start in runs if np.abs(run[:, 2]).max() < 1)[1]
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    panels = figure.subplots(1, len(LIMITS))
    for name, feedback, colour in (("LQR", lqr, "darkorange"), ("ttgc", controller, "tab:blue")):
        times, table = curves(problem, feedback, start)
        for axes, column in zip(panels, table.T):
            axes.plot(times, column, color=colour, label=name)
    for axes, (title, limit) in zip(panels, LIMITS.items()):
        axes.set(title=title, xlabel="time, s", xlim=(0, END))
        for level in (-limit, limit) if limit else ():
            axes.axhline(level, color="crimson", linestyle="--", linewidth=1, label="limit" if level > 0 else None)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(sys.argv[2], dpi=100)
