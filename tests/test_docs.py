"""The manual's examples run, and the packages keep their shape."""

import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from hasty import shorten_training
from support import HERE, ROOT, cli

from ttgc.symbolic.tracing import FUNCTIONS
from ttgc.synthesis.options import SynthesisOptions
from ttgc_flows.cli import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGES = {"ttgc": ROOT / "ttgc", "ttgc_storage": ROOT / "storage", "ttgc_flows": ROOT / "flows"}


def run_line(line, *, as_written):
    """Prefect and Dask change no result, and a rough controller shows that a command works."""
    words = shlex.split(line, comments=True)
    if words[0] == "ttgc":
        if not as_written:
            words += {"fit": [*HERE, "--gap=0.1"], "sweep": HERE, "report": ["--direct"]}.get(words[1], [])
        ran = cli(*words[1:])
        assert ran.status == 0, ran.err
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(line, shell=True, check=True, env=os.environ | {"PATH": path})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, monkeypatch):
    if page.name != "README.md":
        shorten_training(monkeypatch)
    shutil.copytree(ROOT / "examples", "examples")
    text, commands = page.read_text(), typer.main.get_command(app).commands
    for before, language, block in re.findall(
        r"([^\n]*)\n\n```(\w+)\n(.*?)```", text.replace("```\n\n```", "```\n\n\n```"), re.S
    ):
        if named := re.match(r"Save this as `(.*?)`", before):
            Path(named[1]).write_text(block)
        elif language == "python":
            exec(block, {})
        for line in block.splitlines():
            if language == "sh":
                run_line(line, as_written=page.name == "README.md")
            elif line.startswith("$ ttgc "):
                name, *arguments = shlex.split(line, comments=True)[2:]
                commands[name].make_context(name, arguments)
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", text):
        target = page.parent / (file or page.name)
        assert target.exists()
        if anchor:
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
                for title in re.findall(r"^#+ (.*)", target.read_text(), re.M)
            ]


def test_the_manual_is_complete_and_shows_the_real_example():
    reference, tutorial = ((ROOT / "docs" / name).read_text() for name in ("reference.md", "your-problem.md"))
    public = [name for package in PACKAGES for name in importlib.import_module(package).__all__]
    for name in (*public, *SynthesisOptions.model_fields, *typer.main.get_command(app).commands):
        assert re.search(rf"`{name}\b", reference), name
    assert all(f"`{name}`" in tutorial for name in FUNCTIONS)
    for name in ("f8", "carriage"):
        assert re.sub(r"#.*\n", "", (ROOT / "examples" / f"{name}.toml").read_text()) in PAGES[0].read_text()


def figures_by_plant(page):
    """The cells with a number in each table row, under the plant that it or the row above names."""
    plant = None
    for line in page.read_text().splitlines():
        if line.startswith("|"):
            first, *cells = (cell.strip() for cell in line.strip("|").split("|"))
            plant = re.sub(r"\[(.*)\]\(.*\)", r"\1", first) or plant
            yield from ((plant, cell) for cell in cells if re.match(r"[<\d]", cell))


def test_the_readmes_figures_are_those_of_the_benchmarks():
    headlines = set(figures_by_plant(PAGES[0]))
    assert len(headlines) > 30
    assert headlines <= set(figures_by_plant(ROOT / "docs" / "performance.md"))


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import ttgc_flows.cli", {"numpy", "numba", "casadi", "prefect", "dask"}),
        ("import ttgc_storage; ttgc_storage.load_controller(sys.argv[1])([0, 0])", {"prefect", "dask", "distributed"}),
    ],
)
def test_heavy_libraries_load_only_when_needed(pendulum_run, code, absent):
    loaded = subprocess.check_output(
        [sys.executable, "-c", f"import sys; {code}; print(*sys.modules)", pendulum_run], text=True
    )
    assert "ttgc" in loaded.split()
    assert not absent & set(loaded.split())


def test_a_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), "site", "zip")
    code = """
import pathlib, ttgc_flows.paper.reproduce as module
assert pathlib.Path(module.__file__).resolve().is_relative_to(pathlib.Path.cwd())
assert module.plan_reproductions("functions", True, pathlib.Path("out"))
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": "site"}, check=True)
    assert len(list(Path("site").rglob("*.j2"))) == len(
        [file for folder in PACKAGES.values() for file in folder.rglob("*.j2")]
    )
