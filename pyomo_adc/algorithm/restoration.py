"""The convex rows alone: a point that meets them, or a proof that none does."""

from __future__ import annotations

from contextlib import suppress

from pyomo_adc.algorithm.accelerated import Accelerated
from pyomo_adc.algorithm.loop import double_loop
from pyomo_adc.algorithm.outcome import LIMITS, Ending, Stop
from pyomo_adc.algorithm.run import Run
from pyomo_adc.algorithm.state import Phase, State
from pyomo_adc.audit.conflict import Among, conflict, convex_part
from pyomo_adc.errors import SolverFailure
from pyomo_adc.graph.evaluation import Evaluation

ROUNDS = 100  # in each, the inner problems have shown more of their domains


def restore(run: Run, point: Evaluation) -> Evaluation | None:
    """A point that meets the convex rows. None if `point` does already, or if none is found.

    Raise `Stop` if they are proved infeasible.
    """
    found = None
    for _ in range(ROUNDS):
        part = convex_part(run.problem, point)
        _refute(run, point, Among.AFFINE)
        state = State(run, part, point)
        if not state.violated(tolerated=False).any():
            return found
        _descend(state)
        point = state.point
        if state.violated(tolerated=True).any():
            for among in (Among.ACTIVE, Among.ALL):
                _refute(run, point, among)
            if len(convex_part(run.problem, point).rows) == len(part.rows):
                return None
        elif len(convex_part(run.problem, point).rows) == len(part.rows):
            return point
        found = point
    return None


def refute_constants(run: Run, point: Evaluation) -> None:
    """Raise `Stop` if a row that reads no variable is missed. No step could mend it."""
    rows = run.problem.rows
    is_constant = rows.lengths() == 0
    if point.is_finite and run.problem.excess(point.values)[:, is_constant].any():
        run.judge(point)
        _refute(run, point, Among.AFFINE)


def _descend(state: State) -> None:
    """Minimise the violation of the state's rows. Only a limit ends the run from here."""
    k = state.run.k
    method = Accelerated(state, is_bare=True)
    method.begin(state)
    state.phase = Phase.TRUST_REGION
    try:
        with suppress(SolverFailure):
            double_loop(state, method)
    except Stop as stop:
        if stop.ending in LIMITS:
            raise
    finally:
        state.run.k = k


def _refute(run: Run, point: Evaluation, among: Among) -> None:
    """Raise `Stop` if the audit proves a conflict among these rows. Its detail is a clause, since
    the message about an inner problem quotes it too."""
    names = conflict(run.problem, point, run.limits(point), among)
    if names is None:
        return
    if len(names) == 1:
        raise Stop(Ending.INFEASIBLE, f"no point meets {names[0]}")
    listed = ", ".join(names[:-1])
    raise Stop(Ending.INFEASIBLE, f"no point meets {listed} and {names[-1]} together")
