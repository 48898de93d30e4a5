"""HiGHS on a mixed-integer linear program."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import highspy
import numpy as np

from pyomo_adc.convex import highs_backend
from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.program import Kind, Program
from pyomo_adc.convex.solution import Solution, Status

WITH_A_BOUND = ("kOptimal", "kTimeLimit", "kSolutionLimit")  # the last is for a limit on nodes
#: They take most of the time of a small MILP. A version that lacks one ignores it.
DEAR_HEURISTICS = (
    "mip_heuristic_run_rins",
    "mip_heuristic_run_rens",
    "mip_heuristic_run_root_reduced_cost",
    "mip_heuristic_run_feasibility_jump",
    "mip_allow_restart",
)
FEASIBLE = 2  # HiGHS's code for the status of a solution


class Request(NamedTuple):
    """How far to go. The gap is relative to the program's objective, with its constant."""

    gap: float
    seconds: float
    nodes: int | None = None
    start: Vector | None = None
    #: It is called now and then with the bound. It may raise to stop the solver.
    listener: Callable[[float], None] | None = None
    is_one_of_many: bool = False
    cutoff: float = np.inf  # no point with a larger objective is wanted


def solve_by_highs(program: Program, request: Request) -> Solution:
    """A point that is not proved within the gap is `INACCURATE`. The bound holds in any case."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mip_rel_gap", request.gap)
    highs.setOptionValue("mip_abs_gap", 0.0)
    # Its tolerances stay as they are: with tighter ones it proves bounds that are wrong.
    for name in DEAR_HEURISTICS if request.is_one_of_many else ():
        highs.setOptionValue(name, False)
    highs.setOptionValue("objective_bound", request.cutoff)
    if request.nodes is not None:
        highs.setOptionValue("mip_max_nodes", request.nodes)
    if not _load(highs, program):
        return Solution(Status.FAILED, message="it refused a huge or undefined number")
    if request.start is not None:
        start = highspy.HighsSolution()
        start.col_value = request.start.tolist()
        highs.setSolution(start)
    with _listened_to(highs, request.listener):
        status = highs_backend.run(highs, request.seconds)
    info = highs.getInfo()
    solution = Solution(status, message=highs.getModelStatus().name)
    if status in (Status.OPTIMAL, Status.FAILED):
        if info.primal_solution_status == FEASIBLE:
            solution.status = Status.OPTIMAL if status is Status.OPTIMAL else Status.INACCURATE
            solution.point = np.array(highs.getSolution().col_value)
        if program.columns.integer.any() and solution.message in WITH_A_BOUND:
            solution.bound = info.mip_dual_bound
        elif status is Status.OPTIMAL:
            solution.bound = info.objective_function_value
    return solution


@contextmanager
def _listened_to(highs: Any, listener: Callable[[float], None] | None) -> Iterator[None]:
    """HiGHS swallows what is raised in a callback, where Python also handles Ctrl-C. So each
    exception is kept, stops the solver, and is raised once that has returned."""
    raised: list[BaseException] = []

    def keeping(function: Callable[..., object], *arguments: object) -> None:
        try:
            function(*arguments)
        except BaseException as error:
            raised.append(error)

    def on_progress(event: Any) -> None:
        if listener is not None and not raised:
            keeping(listener, event.data_out.mip_dual_bound)
        event.data_in.user_interrupt = bool(raised)

    highs.cbMipInterrupt.subscribe(on_progress)
    with ExitStack() as stack:
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, partial(keeping, handler))
        yield
    if raised:
        raise raised[0]


def _load(highs: Any, program: Program) -> bool:
    columns = program.columns
    blocks = program.blocks
    rows = Affine.stack([block.linear for block in blocks])
    equal = np.repeat([b.kind is Kind.EQUAL for b in blocks], [len(b) for b in blocks])
    cost = program.cost.transposed(np.ones(1), program.width)
    limits = columns.lower, columns.upper, np.where(equal, -rows.constant, -np.inf), -rows.constant
    if not highs_backend.load(highs, cost, rows.compressed(program.width), *limits):
        return False
    whole = np.flatnonzero(columns.integer).astype(np.int32)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    highs.changeObjectiveOffset(float(program.cost.constant[0]))
    return True
