"""Solve random models and check each result on a grid: `python -m benchmarks.random_models`."""

from __future__ import annotations

import argparse
import itertools
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

from .instances import grammar

SUCCESSES = ("optimal", "locallyOptimal")
GRID_POINTS = {1: 2001, 2: 151, 3: 31}
STEPS = 3000  # subproblems for a model; a run that needs more counts as not certified
RADIUS = 1e-3  # of the search for a descent direction


@dataclass
class Verdict:
    seed: int
    status: str
    fault: str = ""
    has_feasible_point: bool = False
    can_descend: bool = False
    is_global: bool = False
    has_bound: bool = False
    seconds: float = 0.0


def check(
    seed: int, starts: int = 5, steps: int = STEPS, integers: bool = False, **options
) -> Verdict:
    case = grammar.generate(seed, integers)
    size = len(case.witness)
    model = case.model()
    axis = np.linspace(-grammar.BOX, grammar.BOX, GRID_POINTS[size])
    axes = [np.unique(np.round(axis))] * case.integers + [axis] * (size - case.integers)
    grid = np.vstack([list(itertools.product(*axes)), case.witness])
    objectives, violations = case.evaluate(grid)
    best = objectives[violations <= 1e-12].min(initial=np.inf)
    try:
        solver = pyo.SolverFactory("prox_adc", starts=starts, iteration_limit=steps)
        found = solver.solve(model, **options).adc
    except adc.ModelError as error:
        fault = (
            "" if "whatever the outer variables" in str(error) and best == np.inf else str(error)
        )
        return Verdict(seed, "refused", fault)
    except Exception:
        return Verdict(seed, "crashed", traceback.format_exc(limit=-3))
    verdict = Verdict(
        seed, found.status, "", best < np.inf or found.feasible, seconds=found.seconds
    )
    if found.status == "unbounded" or (found.status == "infeasible" and best < np.inf):
        verdict.fault = f"wrongly {found.status}"
    if found.feasible:
        _check_point(case, case.point(model), found, best, verdict)
    if found.bound is not None:
        verdict.has_bound = True
        bound = case.sense * found.bound / case.units[1]
        if bound > best + 1e-5 * max(1, abs(best)):
            verdict.fault = f"the bound {bound:g} is beyond {best:g}"
    return verdict


def _check_point(case, point, found, best, verdict: Verdict) -> None:
    (objective,), (violation,) = case.evaluate(point)
    size = max(1, abs(objective))
    if violation > 1e-5:
        verdict.fault = f"a true constraint is violated by {violation:g}"
    elif abs(case.sense * found.objective / case.units[1] - objective) > 1e-5 * size:
        verdict.fault = f"the objective is {objective:g}, not as reported"
    elif (point[0, : case.integers] % 1).any():
        verdict.fault = "an integer is not whole"
    elif found.status == "optimal" and objective > best + (1e-5 + 10 * found.gap) * size:
        verdict.fault = f"wrongly optimal: {objective:g} against {best:g}"
    directions = np.random.default_rng(0).standard_normal((500, point.shape[1]))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    directions[:, : case.integers] = 0.0
    nearby, excess = case.evaluate(point + RADIUS * directions)
    verdict.can_descend = bool((nearby[excess == 0] < objective - 1e-2 * RADIUS * size).any())
    verdict.is_global = bool(objective <= best + 1e-4 * size)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--starts", type=int, default=5)
    parser.add_argument("--integers", action="store_true", help="make some variables integer")
    parser.add_argument("--gap", type=float, help="ask for a proof, and check the bounds")
    parser.add_argument("--time-limit", type=float, help="seconds for each model")
    arguments = parser.parse_args()
    options = {
        name: getattr(arguments, name) for name in ("starts", "integers", "gap", "time_limit")
    }
    seeds = range(arguments.first, arguments.first + arguments.count)
    with ProcessPoolExecutor(arguments.processes) as pool:
        verdicts = list(pool.map(partial(check, **options), seeds, chunksize=5))
    faults = [verdict for verdict in verdicts if verdict.fault]
    feasible = [verdict for verdict in verdicts if verdict.has_feasible_point]
    certified = [verdict for verdict in feasible if verdict.status in SUCCESSES]
    for verdict in faults:
        print(f"seed {verdict.seed}, {verdict.status}: {verdict.fault}")
    print("statuses:", dict(Counter(verdict.status for verdict in verdicts)))
    print(f"crashes and false successes: {len(faults)} of {len(verdicts)}")
    print(f"certified: {len(certified)} of the {len(feasible)} with a feasible point")
    print("  the others:", [(v.seed, v.status) for v in feasible if v.status not in SUCCESSES])
    print("a descent direction remains at seeds", [v.seed for v in certified if v.can_descend])
    print(f"as good as the grid's best point: {sum(v.is_global for v in certified)}")
    print(f"with a bound: {sum(verdict.has_bound for verdict in verdicts)}")
    slowest = sorted(verdicts, key=lambda verdict: -verdict.seconds)[:5]
    print("slowest:", [(verdict.seed, round(verdict.seconds, 1)) for verdict in slowest])
    return int(bool(faults))


if __name__ == "__main__":
    raise SystemExit(main())
