"""A sampled loop by SciPy's integrator, from plain Python functions. It shares no code with the product."""

from itertools import pairwise

import numpy as np
import scipy.integrate


def sampled_run(dynamics, cost, feedback, start, table, hold, *, first, delay=0.0, moves=(-np.inf, np.inf), change=0.0):
    """The states at each sample, the commands, and the whole cost.

    `dynamics` takes (x, u, p), `cost` also the next sample's p, and `feedback` the sample's number, x and the last
    command. `table` has p at each sample and after the last.
    """
    late, early = divmod(delay + 1e-12, hold)
    commands = [np.atleast_1d(first)] * (int(late) + 1)
    y = np.r_[start, 0.0]
    states = [y[:-1]]
    for k, (p, following) in enumerate(pairwise(table)):
        last = commands[-1]
        commands.append(np.clip(feedback(k, y[:-1], last), last + moves[0], last + moves[1]))
        y[-1] += change * np.sum((commands[-1] - last) ** 2)
        for u, time in ((commands[k], early), (commands[k + 1], hold - early)):

            def rates(_, y, u=u, p=p, following=following):
                return np.r_[dynamics(y[:-1], u, p), cost(y[:-1], u, p, following)]

            y = scipy.integrate.solve_ivp(rates, (0, time), y, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
        states.append(y[:-1].copy())
    return np.array(states), np.array(commands[int(late) + 1 :]), y[-1]
