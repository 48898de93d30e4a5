"""Solve random models and check each result on a grid: `python -m benchmarks.random_models`."""

from __future__ import annotations

import argparse
import itertools
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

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
    seconds: float = 0.0


def check(seed: int, starts: int = 5, steps: int = STEPS) -> Verdict:
    case = grammar.generate(seed)
    size, model = len(case.witness), case.model()
    axis = np.linspace(-grammar.BOX, grammar.BOX, GRID_POINTS[size])
    grid = np.vstack([list(itertools.product(axis, repeat=size)), case.witness])
    objectives, violations = case.evaluate(grid)
    best = objectives[violations <= 1e-12].min(initial=np.inf)
    try:
        found = pyo.SolverFactory("prox_adc").solve(model, starts=starts, iteration_limit=steps).adc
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
    return verdict


def _check_point(case, point, found, best, verdict: Verdict) -> None:
    (objective,), (violation,) = case.evaluate(point)
    size = max(1, abs(objective))
    if violation > 1e-5:
        verdict.fault = f"a true constraint is violated by {violation:g}"
    elif abs(case.sense * found.objective / case.units[1] - objective) > 1e-5 * size:
        verdict.fault = f"the objective is {objective:g}, not as reported"
    elif found.status == "optimal" and objective > best + 1e-5 * size:
        verdict.fault = f"wrongly optimal: {objective:g} against {best:g}"
    directions = np.random.default_rng(0).standard_normal((500, point.shape[1]))
    nearby, excess = case.evaluate(
        point + RADIUS * directions / np.linalg.norm(directions, axis=1)[:, None]
    )
    verdict.can_descend = bool((nearby[excess == 0] < objective - 1e-2 * RADIUS * size).any())
    verdict.is_global = bool(objective <= best + 1e-4 * size)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.processes) as pool:
        verdicts = list(
            pool.map(check, range(arguments.first, arguments.first + arguments.count), chunksize=5)
        )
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
    slowest = sorted(verdicts, key=lambda verdict: -verdict.seconds)[:5]
    print("slowest:", [(verdict.seed, round(verdict.seconds, 1)) for verdict in slowest])
    return int(bool(faults))


if __name__ == "__main__":
    raise SystemExit(main())
