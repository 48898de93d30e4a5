"""HiGHS on a mixed-integer linear program."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import highspy
import numpy as np

from pyomo_adc.convex.affine import Vector
from pyomo_adc.convex.highs_backend import Lp
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution, Status
from pyomo_adc.signals import keeping, watching_handlers

WITH_A_BOUND = ("kOptimal", "kTimeLimit", "kInterrupt", "kSolutionLimit")  # the last, of nodes
#: They take most of the time of a small MILP. A version that lacks one ignores it.
COSTLY_HEURISTICS = (
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_heuristic_run_feasibility_jump",
    "mip_allow_restart",
)
TOLERANCE = 1e-6  # HiGHS's own
STRICT = 1e-8  # only to find a point: with this one it proves bounds that are wrong
LENIENT = 1e-5  # its bounds hold, and the caller checks its points
SECOND_OPINION = 20  # nodes: a model that needed no pivot is mostly easy
FEW_ROWS = 30  # of an LP: it needs few pivots, while presolve compares its columns in pairs
FEASIBLE = 2  # HiGHS's code for the status of a solution


class Request(NamedTuple):
    """How far a MILP is to be solved. The gap is relative to its objective, with the constant."""

    gap: float
    nodes: int | None = None
    start: Vector | None = None
    #: It is called now and then with the bound. It may raise to stop the solver.
    listener: Callable[[float], None] = lambda bound: None
    is_one_of_many: bool = False  # if so, the costly heuristics are switched off
    wants_any_point: bool = False  # if so, it stops at its first
    cutoff: float = np.inf  # no point with a larger objective is wanted


def solve_by_highs(program: Program, request: Request, seconds: float) -> Solution:
    """Solve a MILP. A point that is not proved within the gap is `INACCURATE`, and the bound holds
    in any case.

    HiGHS can call a feasible model infeasible before its first pivot, if a bound is within its
    tolerance of one that the rows imply. So a short search at another tolerance tests that verdict.
    """
    began = time.monotonic()
    solution = _solved(program, request, seconds, TOLERANCE)
    if solution.status is not Status.INFEASIBLE or solution.pivots:
        return solution
    short = request._replace(nodes=SECOND_OPINION, wants_any_point=True, listener=lambda _: None)
    other = _solved(program, short, seconds - (time.monotonic() - began), STRICT)
    if other.has_point and program.objective(other.point) < request.cutoff:
        return _solved(program, request, seconds - (time.monotonic() - began), LENIENT)
    return other if other.is_interrupted else solution


def _solved(program: Program, request: Request, seconds: float, tolerance: float) -> Solution:
    options = {"mip_rel_gap": request.gap, "mip_abs_gap": 0.0, "objective_bound": request.cutoff}
    options["mip_feasibility_tolerance"] = tolerance
    if request.is_one_of_many:
        options |= dict.fromkeys(COSTLY_HEURISTICS, False)
    if request.wants_any_point:
        options["mip_max_improving_sols"] = 1
    if request.nodes is not None:
        options["mip_max_nodes"] = request.nodes
    lp = Lp(options)
    if not lp.load_program(program):
        return Solution(Status.FAILED, message="it refused a huge or undefined number")
    highs = lp.highs
    whole = np.flatnonzero(program.columns.integer).astype(np.int32)
    if not len(whole) and highs.getNumRow() <= FEW_ROWS:
        highs.setOptionValue("presolve", "off")
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    highs.changeObjectiveOffset(float(program.cost.constant[0]))
    if request.start is not None:
        start = highspy.HighsSolution()
        start.col_value = request.start.tolist()
        highs.setSolution(start)
    status, is_interrupted = _run(lp, request.listener, seconds)
    info = highs.getInfo()
    message = highs.getModelStatus().name
    solution = Solution(status, message=message, is_timed_out=message == "kTimeLimit")
    solution.is_interrupted = is_interrupted
    solution.pivots = lp.pivots
    if status in (Status.OPTIMAL, Status.FAILED):
        if info.primal_solution_status == FEASIBLE:
            solution.status = Status.OPTIMAL if status is Status.OPTIMAL else Status.INACCURATE
            solution.point = np.array(highs.getSolution().col_value)
        if len(whole) and solution.message in WITH_A_BOUND:
            solution.bound = info.mip_dual_bound
        elif status is Status.OPTIMAL:
            solution.bound = info.objective_function_value
    return solution


def _run(lp: Lp, listener: Callable[[float], None], seconds: float) -> tuple[Status, bool]:
    """Run HiGHS, and pass its bounds to the listener. Returns its status, and whether Ctrl-C
    stopped it.

    HiGHS swallows what is raised in a callback, where Python also runs signal handlers. So each
    exception is kept, stops the solver, and is raised once that has returned.
    """

    def on_progress(event: highspy.HighsCallbackEvent) -> None:
        if not raised:
            keeping(raised, False, listener, event.data_out.mip_dual_bound)
        assert event.data_in is not None
        event.data_in.user_interrupt = bool(raised)

    lp.highs.cbMipInterrupt.subscribe(on_progress)
    with watching_handlers(passes_on=False) as raised:
        status = lp.solve(seconds)
    return status, bool(raised)
