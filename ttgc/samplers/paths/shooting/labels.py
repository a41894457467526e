"""Read a solved path's points off its stages, in the kernels' units."""

from ttgc.runtime.arrays import Array
from ttgc.runtime.jit import kernel
from ttgc.samplers.paths.newton.inequalities import DUAL, FIRST, LINEAR_END, MINUS, PLUS, SLOPE, STIFFNESS
from ttgc.samplers.paths.records import COST_TO_GO, DURATION, FIRST_STATE, TIME
from ttgc.samplers.paths.shooting.accuracy import Errors
from ttgc.samplers.paths.shooting.integration import Model
from ttgc.samplers.paths.shooting.linearisation import Interior

_SPENT = 1e-5  # of the cost; no point is taken after that
_LIGHTEST = 0.05  # a control's weight, over that at the equilibrium
_HEAVIEST = 20.0
_BRISK = 1.5  # a stage that is longer than this many of LQR's fastest time constants understates the gain


@kernel(inner=True)
def _label(model: Model, work: Interior, k: int, j: int, gain: Array) -> tuple[float, float]:
    """Control j's demand and weight at node k. `gain` gets the demand's derivative at a limit, else the control's.

    Away from its bounds and rates, the demand is where the control would go without the stage's constraints.
    """
    order = len(model.limits.P)
    rows = work.newton.rows
    samples = work.stages.samples[k]
    at = order + j
    time = model.pacing.tick * max(samples / 2, 1.0)  # for which a acts
    weight = model.limits.control_weights[j]
    if samples <= 2:
        weight = min(max(work.newton.riccati.curvatures[k, j] / (2 * time), _LIGHTEST * weight), _HEAVIEST * weight)
    for i in range(len(gain)):
        gain[i] = -work.newton.riccati.forms[k, at, i]
    pull = 0.0
    limit = -1
    stiffest = work.newton.riccati.curvatures[k, j]
    for row in range(rows.spans[k, FIRST], rows.spans[k + 1, FIRST]):
        if row >= rows.spans[k, LINEAR_END]:
            pull += rows.table[row, DUAL] * rows.gradients[row, at]
        elif rows.entries[row, PLUS] == at and rows.table[row, STIFFNESS] * rows.table[row, SLOPE] ** 2 > stiffest:
            stiffest = rows.table[row, STIFFNESS] * rows.table[row, SLOPE] ** 2
            limit = row
    if limit >= 0:
        pull = rows.table[limit, DUAL] * rows.table[limit, SLOPE]
        for i in range(len(gain)):
            gain[i] += stiffest * (gain[i] - (i == rows.entries[limit, MINUS])) / (2 * weight * time)
    if samples > 2 and samples * model.pacing.tick > _BRISK * model.pacing.fastest:
        gain[:] = 0.0
    return work.stages.nodes[k, at] + pull / (2 * weight * time), weight


@kernel(inner=True)
def write_record(model: Model, work: Interior, errors: Errors, record: Array) -> None:
    """Evenly many stages apart, or at the first samples if the signals move. A row is laid out as in `Layout`."""
    m, order = model.limits.gain.shape
    stages = work.stages
    count = stages.size[0]
    while count > 1 and errors.remaining[count - 1] < _SPENT * errors.remaining[0]:
        count -= 1
    is_moving = len(model.schedule.margins) > 1
    if is_moving:
        count = len(record)
    has_excess = model.limits.rows > 0
    controls = FIRST_STATE + 2 * order
    gains = order if record.shape[1] > controls + 3 * m + has_excess else 0
    for row in range(len(record)):
        point = record[row]
        k = row * count // len(record)
        before = max(row - 1, 0) * count // len(record)
        after = (row + 1) * count // len(record)
        point[TIME] = work.times[k]
        point[DURATION] = model.pacing.tick if is_moving else (work.times[after] - work.times[before]) / 2
        point[COST_TO_GO] = errors.remaining[k]
        for i in range(order):
            point[FIRST_STATE + i] = stages.nodes[k, i]
            point[FIRST_STATE + order + i] = stages.costates[k, i]
        for j in range(m):
            gain = point[controls + 3 * m + j * gains :][:gains]
            point[controls + j] = stages.nodes[k, order + j]
            point[controls + m + j], point[controls + 2 * m + j] = _label(model, work, k, j, gain)
        if has_excess:
            point[-1] = -1.0
            for each in range(k, stages.size[0]):
                point[-1] = max(point[-1], errors.excesses[each])
