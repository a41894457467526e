"""Controllers with parameters at run time: each start has its own values, and its optimum by IPOPT."""

import tempfile

import numpy as np
from measuring import best_times, header, inside, row
from optimum import Collocation, best_cost, closed_loop_cost, decay, lqr, run_as_guess
from published import EXAMPLES, VARYING, fit, plant, standing

from ttgc_storage import load_controller

STARTS, SETTLED = 20, 1e-6  # of each state's range

if __name__ == "__main__":
    header(
        "plant", "varies", "stabilised", "gap", "LQR stabilised", "LQR's gap", "own verdict", "paths", "seconds", "µs"
    )
    for name in VARYING:
        with tempfile.TemporaryDirectory() as out:
            run, controller = fit(EXAMPLES / f"{name}.toml", out), load_controller(out)
        family, starts, costs = plant(name), inside(controller.problem, STARTS, 5), []
        values = np.random.default_rng(6).uniform(
            family.family.lower, family.family.upper, (STARTS, len(family.varying))
        )
        for start, p in zip(starts, values):
            problem, own = family.at(p), lambda x, p=p, controller=controller: controller(x, p)
            horizon = 16 * problem.time_constant
            guesses = [
                run_as_guess(problem, own, start, horizon),
                (horizon, decay(problem, start, problem.time_constant)),
            ]
            optimal = best_cost([Collocation(problem, intervals) for intervals in (20, 50)], start, guesses)
            costs.append(
                [
                    optimal,
                    *(closed_loop_cost(problem, each, start, 3 * horizon, SETTLED) for each in (own, lqr(problem))),
                ]
            )
        optimal, own, plain = np.array(costs)[np.isfinite(costs).any(axis=1)].T
        (each,) = best_times(lambda own=controller, x=starts, p=values: list(map(own, x, p)), seconds=0.1) / STARTS
        row(
            name, ", ".join(family.varying), *standing(own, optimal), *standing(plain, optimal),
            f"{run['gap_p90']:.2%}", run["paths"], round(run["wall"]), f"{1e6 * each:.1f}",
        )  # fmt: skip
