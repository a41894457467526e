"""The page and figures of a sweep, on a table of made-up results."""

import itertools
import math
import re
from pathlib import Path

import pytest
from support import cli

from ttgc_flows.sweeps.figures import along, overview
from ttgc_flows.sweeps.findings import load_variants
from ttgc_flows.sweeps.results import save_rows

NAME = "=<b>$^$"


def result(error, gap=0.02, **more):
    figures = {"rank": 3, "samples": 100, "settled": 1.0, "gap_p90": gap, "lqr_gap_p90": 0.5, "run": "runs/a"}
    return {"converged": True, "stop_reason": "converged", "error": error} | figures | more


@pytest.fixture(autouse=True)
def table(in_a_new_folder):
    """One variant has three axes and no gap at its first mass. The other has one axis, along which a fit fails."""
    rows = [
        {"variant": "box", "mass": mass, "tol": tol, "method": f"a method with a long name, {letter}", "seed": seed}
        | result(mass * tol * (1 + seed), gap=None if mass == 1 else 0.02)
        for mass, tol, letter, seed in itertools.product([1, 2, 4], [1e-2, 1e-4], "ab", range(3))
    ]
    rows += [{"variant": NAME, "mass": 1, "max_rank": rank} | result(1 / rank) for rank in (8, 2)]
    rows += [{"variant": NAME, "mass": 1, "max_rank": 4, "failure": "<i>no path"}]
    save_rows(Path("out/results.csv"), rows, ["variant", "mass", "tol", "method", "seed", "max_rank"])


def curves(panel, style="-"):
    lines = [line for line in panel.lines if line.get_linestyle() == style and line.get_marker() != "_"]
    return {(line.get_color(), line.get_marker()): line.get_xydata().T.tolist() for line in lines}


def test_each_variant_goes_along_its_own_axes_with_lqr_beside_it():
    box, loop = load_variants(Path("out"))
    assert (box.axes, loop.axes, loop.name) == (["mass", "tol", "method"], ["max_rank"], NAME)
    error, gap, *_ = along(loop, "max_rank").axes
    assert list(curves(error).values()) == [[[2, 4, 8], pytest.approx([0.5, math.nan, 0.125], nan_ok=True)]]
    assert next(iter(curves(gap, "--").values()))[1][::2] == [0.5, 0.5]
    error, gap, *others = along(box, "mass").axes
    medians = sorted(y for _, y in curves(error).values())
    assert medians == [pytest.approx([2 * tol, 4 * tol, 8 * tol]) for tol in (1e-4, 1e-4, 1e-2, 1e-2)]
    assert all(curves(panel).keys() == curves(error).keys() for panel in (gap, *others))
    assert {line.get_xdata()[0] for line in gap.lines if line.get_marker() == "^"} == {1}


def test_the_legend_is_whole_and_clear_of_the_panels():
    box, _ = variants = load_variants(Path("out"))
    for figure in overview(variants), along(box, "tol"):
        figure.draw_without_rendering()
        legend = figure.legends[0].get_window_extent()
        assert all(figure.bbox.contains(*corner) for corner in legend.corners())
        assert not any(legend.overlaps(panel.get_tightbbox()) for panel in figure.axes)


def test_the_page_has_the_table_and_a_figure_for_each_axis():
    lines = Path("out/results.csv").read_text().splitlines()
    Path("out/results.csv").write_text("\n".join([*lines[:7], *lines[-3:]]))  # the box keeps one axis
    ran = cli("report", "out")
    assert "8 met their target, 0 missed it, and 1 failed" in ran.out
    page = Path("out/report.html").read_text()
    rows = [re.findall("<t[dh]>(.*?)</t", row) for row in re.findall("<tr>(.*)</tr>", page)]
    first = dict(zip(*rows[:2]))
    wanted = {"Met": "3 of 3", "Held-out error": "2.0e-02", "Gap, 90th percentile": "∞", "LQR&#39;s gap": "50%"}
    assert wanted.items() <= first.items()
    assert re.findall(r">Along (\w+)\.", page) == ["method", "max_rank"]
    assert ("<b>" in page, "<i>" in page, "&lt;i&gt;no path" in page) == (False, False, True)


@pytest.mark.parametrize("text", ["", "a,b\n1,2", "error,run\noops,a", "error,run\n1"])
def test_a_damaged_table_is_named(text):
    Path("out/results.csv").write_text(text)
    ran = cli("report", "out")
    assert (ran.status, "results.csv" in ran.err, "Run the sweep again" in ran.err) == (2, True, True)
