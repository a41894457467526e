"""Look for lower optima than those in references/, by IPOPT from further guesses.

Those are runs in which the plant first swings freely, and the path that the wide search finds.
`--write` saves the lower optima.
"""

import json
import sys

import numpy as np
from optimum import Collocation, best_cost, interpolated, lqr, run_as_guess
from published import REFERENCES, plant

from ttgc.samplers.paths.collocation.search import solve_paths

for name in [word for word in sys.argv[1:] if word != "--write"] or ["pendulum", "acrobot"]:
    problem = plant(name)
    file = REFERENCES / f"{name}.json"
    table = json.loads(file.read_text())
    solvers = [Collocation(problem, intervals) for intervals in (40, 160)]
    for number, start in enumerate(np.array(table["starts"])):
        coasting = problem.time_constant * np.array([2, 3, 4, 5, 6, 7, 8, 10])
        guesses = [run_as_guess(problem, lqr(problem), start, table["horizon"], each) for each in coasting]
        path = solve_paths(problem, start[None], wide=True)
        guesses.append((table["horizon"], interpolated(path.times[0], np.hstack([path.states[0], path.controls[0]]))))
        cost = best_cost(solvers, start, guesses)
        if cost < 0.999 * (table["optimal"][number] or np.inf):
            print(f"{name}, start {number}: {cost:.7g} in place of {table['optimal'][number]}", flush=True)
            table["optimal"][number] = float(f"{cost:.7g}")
    if "--write" in sys.argv:
        file.write_text(json.dumps(table) + "\n")
