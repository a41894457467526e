"""The inequalities g <= 0 of a path, as rows of one table.

A row reads g + slack - elastic = 0, with a barrier on the last two. A hard row has no elastic part. That of a soft row
has a price so high that it is zero wherever the row can be kept.
"""

from typing import NamedTuple

import numpy as np

from ttgc.kernels.matrices import add_row, dot
from ttgc.runtime.arrays import Array, Indices, zeros
from ttgc.runtime.jit import kernel

# The columns of a row. The price is infinite for a hard one.
VALUE, PRICE, SLOPE, SLACK, ELASTIC, DUAL, STIFFNESS, PULL, VALUE_STEP, SLACK_STEP, ELASTIC_STEP, _COLUMNS = range(12)
FIRST, LINEAR_END = range(2)  # the columns of `spans`
PLUS, MINUS = range(2)  # and of `entries`
NO_ENTRY = -1
_KEPT = 0.01  # a step leaves at least this share of a slack
_DUAL_KEPT = 0.2  # and this of a dual, since a row that loses its stiffness blocks the next step
_DUAL_LEEWAY = 1e6  # a dual stays within this factor of mu over its slack


class Rows(NamedTuple):
    """A stage's linear rows come first. They are SLOPE (w[PLUS] - w[MINUS]) <= 1, in the stage's unknowns w."""

    spans: Indices  # (stages + 1, 2): where each stage's rows are
    table: Array  # (capacity, columns)
    entries: Indices  # (capacity, 2) of the linear rows
    gradients: Array  # (capacity, w) of the others

    @staticmethod
    def empty(stages: int, capacity: int, width: int) -> "Rows":
        table, gradients = zeros((capacity, _COLUMNS), (capacity, width))
        return Rows(np.zeros((stages + 1, 2), np.int64), table, np.zeros((capacity, 2), np.int64), gradients)


class Barrier(NamedTuple):
    """Sums over the rows."""

    penalty: float  # the price of the elastic parts
    logarithms: float  # of the slacks and the elastic parts
    residual: float


@kernel(inline=True)
def rows_of(rows: Rows, first: int, end: int) -> Array:
    """The part of the table for the stages from `first` to before `end`."""
    return rows.table[rows.spans[first, FIRST] : rows.spans[end, FIRST]]


@kernel(inner=True, merged=True)
def add_limit(rows: Rows, row: int, plus: int, minus: int, amount: float, limit: float) -> int:
    """A finite `limit` of either sign on w[plus] - w[minus], which is now `amount`. Returns the next row."""
    if not abs(limit) < np.inf:
        return row
    rows.entries[row, PLUS] = plus
    rows.entries[row, MINUS] = minus
    rows.table[row, SLOPE] = 1 / limit
    rows.table[row, VALUE] = amount / limit - 1
    rows.table[row, PRICE] = np.inf
    return row + 1


@kernel(inner=True)
def centre(table: Array, mu: float, least_slack: float) -> None:
    """Start each row on the central path."""
    for row in table:
        row[SLACK] = max(abs(row[VALUE]), least_slack)
        row[DUAL] = min(mu / row[SLACK], row[PRICE] / 2)
        row[ELASTIC] = mu / row[PRICE]
        row[VALUE_STEP] = row[SLACK_STEP] = row[ELASTIC_STEP] = 0.0


@kernel(inner=True)
def condense(table: Array, mu: float) -> None:
    """Eliminate the slacks and elastic parts: a row's new dual is PULL + STIFFNESS times the change of its value."""
    for row in table:
        central = mu / row[SLACK]
        least = min(central * (1 / _DUAL_LEEWAY), row[PRICE] / 2)
        dual = row[DUAL] = min(max(row[DUAL], least), central * _DUAL_LEEWAY)
        if row[ELASTIC]:
            spare = row[PRICE] - dual
            row[STIFFNESS] = 1 / (row[SLACK] / dual + row[ELASTIC] / spare)
            row[PULL] = dual + row[STIFFNESS] * (row[VALUE] + mu / dual - mu / spare)
        else:
            row[STIFFNESS] = dual / row[SLACK]
            row[PULL] = dual + row[STIFFNESS] * row[VALUE] + central


@kernel(inner=True, merged=True)
def add_rows(form: Array, rows: Rows, k: int, one: int) -> None:
    """form += g' [STIFFNESS g | PULL], for the gradient g of each row of stage k."""
    table = rows.table
    for row in range(rows.spans[k, FIRST], rows.spans[k, LINEAR_END]):
        plus, minus = rows.entries[row, PLUS], rows.entries[row, MINUS]
        stiffness = table[row, STIFFNESS] * table[row, SLOPE] ** 2
        pull = table[row, PULL] * table[row, SLOPE]
        form[plus, plus] += stiffness
        form[plus, one] += pull
        if minus != NO_ENTRY:
            form[minus, minus] += stiffness
            form[plus, minus] -= stiffness
            form[minus, plus] -= stiffness
            form[minus, one] -= pull
    for row in range(rows.spans[k, LINEAR_END], rows.spans[k + 1, FIRST]):
        pull = table[row, PULL] - table[row, STIFFNESS] * rows.gradients[row, one]
        for i in range(one):
            slope = rows.gradients[row, i]
            if slope:
                add_row(form, i, table[row, STIFFNESS] * slope, rows.gradients, row, 0)
                form[i, one] += pull * slope


@kernel(inner=True)
def step_rows(rows: Rows, steps: Array, count: int, one: int, mu: float) -> float:
    """Each dual takes its own step. Returns the longest share of the stages' `steps` that keeps the slacks positive."""
    longest = 1.0
    for k in range(count):
        w = steps[k]
        for number in range(rows.spans[k, FIRST], rows.spans[k + 1, FIRST]):
            row = rows.table[number]
            if number < rows.spans[k, LINEAR_END]:
                plus, minus = rows.entries[number, PLUS], rows.entries[number, MINUS]
                change = row[VALUE_STEP] = row[SLOPE] * (w[plus] - (0.0 if minus == NO_ENTRY else w[minus]))
            else:
                change = dot(rows.gradients[number], 0, w, one)
            dual = row[DUAL]
            wanted = row[PULL] + row[STIFFNESS] * change
            row[DUAL] = max(wanted, _DUAL_KEPT * dual)
            if row[ELASTIC]:
                spare = row[PRICE] - dual
                row[DUAL] = min(row[DUAL], row[PRICE] - max(_KEPT * spare, 1e-12 * row[PRICE]))
                row[ELASTIC_STEP] = (mu + row[ELASTIC] * (wanted - dual)) / spare - row[ELASTIC]
            row[SLACK_STEP] = row[ELASTIC] + row[ELASTIC_STEP] - row[VALUE] - change - row[SLACK]
            if longest * row[SLACK_STEP] < (_KEPT - 1) * row[SLACK] and wanted < row[PRICE]:
                longest = (_KEPT - 1) * row[SLACK] / row[SLACK_STEP]
    return longest


@kernel(inner=True, merged=True)
def _after_step(row: Array, length: float) -> tuple[float, float, float]:
    """The value, the slack and the elastic part. The slack takes up whatever room the value leaves.

    The value of a row that is not linear has been measured there already.
    """
    value = row[VALUE] + length * row[VALUE_STEP]
    slack = row[SLACK] + length * row[SLACK_STEP]
    elastic = max(row[ELASTIC] + length * row[ELASTIC_STEP], _KEPT * row[ELASTIC])
    if slack < _KEPT * row[SLACK] and row[ELASTIC]:  # the step was allowed to pass this row
        slack = _KEPT * row[SLACK]
        elastic = max(elastic, value + slack)
    return value, max(slack, elastic - value), elastic


@kernel(inner=True)
def barrier_after(table: Array, length: float) -> Barrier:
    penalty = logarithms = residual = 0.0
    product = 1.0
    for row in table:
        value, slack, elastic = _after_step(row, length)
        residual += abs(value + slack - elastic)
        product *= slack
        if elastic:
            penalty += row[PRICE] * elastic
            product *= elastic
        if not 1e-200 < product < 1e200:  # one logarithm serves many rows
            logarithms += np.log(product)
            product = 1.0
    return Barrier(penalty, logarithms + np.log(product), residual)


@kernel(inner=True)
def advance_rows(table: Array, length: float) -> None:
    for row in table:
        row[VALUE], row[SLACK], row[ELASTIC] = _after_step(row, length)


@kernel(inner=True)
def are_kept(table: Array, most_excess: float, most_gain: float) -> bool:
    """Whether no row is off by more than `most_excess`, or lowers the cost by more than `most_gain` that way."""
    for row in table:
        excess = row[VALUE] - row[ELASTIC]
        if excess > most_excess or excess * row[DUAL] > most_gain:
            return False
    return True


@kernel(inner=True)
def fine_of(table: Array) -> float:
    """The price that the path pays for passing soft rows."""
    fine = 0.0
    for row in table:
        if row[VALUE] > 0 and row[ELASTIC]:
            fine += row[PRICE] * row[ELASTIC]
    return fine


@kernel(inner=True)
def worst_of(table: Array) -> float:
    worst = -np.inf
    for row in table:
        worst = max(worst, row[VALUE])
    return worst
