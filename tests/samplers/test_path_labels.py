"""What a path holds beside its cost."""

import numpy as np
import pytest
from measuring import inside, relative
from support import differences, example

import ttgc
from ttgc.samplers.paths.collocation import search


@pytest.mark.parametrize("name", ["f8", "pvtol"])
def test_the_stored_gain_is_the_derivative_of_the_optimal_control(name):
    problem = example(name)
    sampler = ttgc.PathSampler(problem)
    starts = problem.equilibrium + 0.4 * (inside(problem, 4) - problem.equilibrium)
    step = 0.01 * (problem.upper - problem.lower).min()
    slopes = differences(lambda x: sampler.paths(x).demands[:, 0], starts, step)
    assert relative(sampler.paths(starts).gains[:, 0], slopes) < 0.05


def test_the_mesh_itself_keeps_the_limits(monkeypatch):
    problem = example("swing-up")
    meshes = []
    empty = search.Workspace.empty
    monkeypatch.setattr(search.Workspace, "empty", lambda *sizes: meshes.append(empty(*sizes)) or meshes[-1])
    largest = []
    for start in inside(problem, 8):
        assert ttgc.PathSampler(problem).paths(start[None]).solved
        mesh = meshes[-1].mesh
        largest.append(np.abs(mesh.points[: mesh.size[0], :, problem.dimension :]).max())
    assert 0.99 * problem.control_bounds[0, 1] < max(largest) <= problem.control_bounds[0, 1]
