"""The SDRE and Pontryagin samplers against plain SciPy and slycot."""

import numpy as np
from baselines import matrices_and_derivatives, paper_recipe, plain_pontryagin, slycot_riccati
from measuring import best_times, header, inside, relative, row

import ttgc


def sdre(problem):
    """The baselines get their matrices and derivatives for free."""
    sampler, d = ttgc.SDRESampler(problem), problem.dimension
    points, count = inside(problem, max(20, 4000 // d)), max(1, 40 // d)
    given = [(x, *matrices_and_derivatives(problem, x), problem.Q, problem.R) for x in points[:count]]
    G = given[0][2] @ np.linalg.solve(problem.R, given[0][2].T)
    ours, recipe, bare = best_times(
        lambda: sampler(points),
        lambda: [paper_recipe(*each) for each in given],
        lambda: [slycot_riccati(each[1], G, problem.Q) for each in given],
    ) / [len(points), count, count]
    error = max(relative(sampler(each[0])[1], paper_recipe(*each)[1]) for each in given)
    row(problem.name, d, f"{1e3 * ours:.3g}", f"{recipe / ours:.0f}×", f"{bare / ours:.1f}×", f"{error:.0e}")


def pontryagin(agents):
    """The baseline gets the shortest horizon and the loosest tolerance that make it as accurate."""
    problem = ttgc.problems.cucker_smale(agents)
    sampler, points = ttgc.PMPSampler(problem), inside(problem, 10 if agents == 2 else 2)
    exact = [np.r_[plain_pontryagin(agents, x, 25, 1e-7)] for x in points]

    def error(solve):
        return max(relative(np.r_[solve(x)], reference) for x, reference in zip(points, exact))

    ours = error(sampler)
    choices = [(horizon, tol) for tol in 10.0 ** -np.arange(3, 7.1, 0.5) for horizon in (10, 12, 15, 20)]
    choice = next(
        each for each in choices if error(lambda x, each=each: plain_pontryagin(agents, x, *each)) <= 1.5 * ours
    )
    fast, plain = best_times(lambda: sampler(points), lambda: [plain_pontryagin(agents, x, *choice) for x in points])
    theirs = error(lambda x: plain_pontryagin(agents, x, *choice))
    row(2 * agents, f"{1e3 * fast / len(points):.3g}", f"{plain / fast:.1f}×", f"{ours:.0e}", f"{theirs:.0e}")


if __name__ == "__main__":
    header("problem", "d", "ms per sample", "against the paper's recipe", "against slycot's Riccati solve", "error")
    for agents in (1, 2, 5, 10, 20, 50):
        sdre(ttgc.problems.cucker_smale(agents))
    for points in (2, 4, 10, 30, 60, 100):
        sdre(ttgc.problems.allen_cahn(points))
    header("d", "ms per sample", "against plain solve_bvp", "our error", "its error")
    for agents in (2, 10):
        pontryagin(agents)
