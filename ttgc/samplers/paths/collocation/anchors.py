"""Meshes that are fixed in one state, not in time, for plants with a narrow feature or a ripple in that state.

On a mesh that is fixed in time, the optimiser slips such a feature in between two points, wherever the mesh is refined.
And to pass a ripple earlier, it must drag every crest across the nodes, in hundreds of steps. So the nodes keep their
values of that state, the anchor, and the intervals' durations become unknowns. Near where the anchor turns round, the
nodes are let go, since it may turn sooner.
"""

from ttgc.kernels.plant import Plant, lqr_value
from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.collocation.linearisation import ANCHOR, STRETCH, Interior, unknowns
from ttgc.samplers.paths.collocation.mesh import END, START, Mesh, weighted

_FEASIBLE = 0.3  # the sum of the defects, as a share of the path's size, up to which durations may change
_AT_REST = 5e-3  # LQR's value at the end, as a share of the cost
_LOOSE = 0.05  # the share of a swing, at each turn, where nodes are let go
_FIRM, _GENTLE = 1e7, 1e3  # what it costs to move a held node across the whole path, in units of the path's cost
# The curvature that damps a stretch, in units of the interval's cost, where its end is held and where it is not.
_HELD_DAMPING, _LOOSE_DAMPING = 0.25, 3.0
_LEAST_OWN_COST = 0.1  # of the mean
_COLLAPSE, _BLOWUP = -5.0, 30.0  # a node that needs such a stretch cannot be held
_MOST_SHRINKING, _MOST_GROWTH = 0.7, 2.0  # of a duration in one step


@kernel(inner=True, merged=True)
def _sizes(mesh: Mesh) -> tuple[float, float]:
    """The largest value of the anchor on the path, and of any state."""
    extent = size = 1e-300
    for k in range(mesh.size[0]):
        extent = max(extent, abs(mesh.points[k, START, mesh.anchor]))
        for i in range(mesh.costates.shape[1]):
            size = max(size, abs(mesh.points[k, START, i]))
    return extent, size


@kernel(inner=True, merged=True)
def _end_of_swing(mesh: Mesh, first: int) -> int:
    """The last of the intervals from `first` on in which the anchor moves the same way."""
    points, anchor = mesh.points, mesh.anchor
    rising = points[first, END, anchor] > points[first, START, anchor]
    for k in range(first + 1, mesh.size[0]):
        if (points[k, END, anchor] > points[k, START, anchor]) != rising:
            return k - 1
    return mesh.size[0] - 1  # type: ignore[no-any-return]


@kernel(inner=True)
def set_holds(plant: Plant, mesh: Mesh, work: Interior, cost: float, defect: float, fresh: bool) -> None:
    """Choose the nodes that the next step holds, and damp its stretches. A `fresh` mesh has had no step yet."""
    n, d = mesh.size[0], len(plant.P)
    extent, size = _sizes(mesh)
    for k in range(n):
        wild = not _COLLAPSE < work.newton.riccati.steps[k, unknowns(mesh) - 1] < _BLOWUP
        work.released[k] = not fresh and (work.released[k] != 0 or wild)
        work.holds[k, STRETCH] = _FIRM * cost
        work.holds[k, ANCHOR] = _GENTLE * cost / extent**2
    if defect > _FEASIBLE * size:
        return  # the rates say nothing yet of durations; first find controls that make the anchor follow its guess

    # Short of rest, LQR's value may be too low, and the optimiser would gain by cutting the horizon.
    at_rest = lqr_value(plant.P, mesh.points[n - 1, END]) < _AT_REST * cost
    first = 0
    while first < n:
        last = _end_of_swing(mesh, first)
        begins, ends = mesh.points[first, START, mesh.anchor], mesh.points[last, END, mesh.anchor]
        loose = _LOOSE * max(abs(ends - begins), extent / 2)
        for k in range(first, last + 1):
            value = mesh.points[k, END, mesh.anchor]
            turning = abs(ends - value) <= loose or (first > 0 and abs(value - begins) <= loose)
            own_cost = abs((mesh.times[k + 1] - mesh.times[k]) * weighted(mesh.scheme.weights, work.rates[k], d))
            if turning or work.released[k]:
                work.holds[k, ANCHOR] = 0.0
                if at_rest or work.released[k]:
                    work.holds[k, STRETCH] = _LOOSE_DAMPING * (own_cost + _LEAST_OWN_COST * cost / n)
            else:
                work.holds[k, ANCHOR] = _FIRM * cost / extent**2
                work.holds[k, STRETCH] = _HELD_DAMPING * own_cost
        first = last + 1


@kernel(inner=True, merged=True)
def longest_stretch(stretches: Array) -> float:
    """The share of the step that may be taken."""
    excess = 1.0
    for stretch in stretches:
        excess = max(excess, -stretch / _MOST_SHRINKING, stretch / _MOST_GROWTH)
    return 1 / excess
