"""Solvers that raise, stall or lie lead to a recovery or to `solverFailure`, never to a success."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.opt import SolverResults

from benchmarks.instances import dc, inverse
from pyomo_adc.convex.highs_backend import Highs
from tests.support import both_methods, solve, values

REAL = clarabel.DefaultSolver
FIELDS = ("status", "x", "z", "obj_val", "obj_val_dual", "r_prim", "r_dual")


def explode(result):
    raise RuntimeError("out of order")


FAULTS = {
    "exception": explode,
    "nan": lambda result: {"x": [np.nan] * len(result.x)},
    "time-out": lambda result: {"status": "MaxTime"},
    "almost solved": lambda result: {
        "status": "AlmostSolved",
        "x": np.add(result.x, 0.1),
        "r_prim": 1,
    },
    "wrong point": lambda result: {"x": np.multiply(result.x, 0.5) + 0.01},
    "no step": lambda result: {"x": np.zeros(len(result.x))},
    "infeasible": lambda result: {"status": "PrimalInfeasible"},
    "unbounded": lambda result: {"status": "DualInfeasible"},
}


def break_clarabel(monkeypatch, fault, when):
    calls = iter(range(10**6))

    def solver(*data):
        result = REAL(*data).solve()
        changes = FAULTS[fault](result) if when(next(calls)) else {}
        return SimpleNamespace(
            solve=lambda: SimpleNamespace(**{f: getattr(result, f) for f in FIELDS} | changes)
        )

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)


@pytest.mark.parametrize("fault", FAULTS)
def test_one_fault_is_recovered_from(fault, monkeypatch):
    break_clarabel(monkeypatch, fault, lambda call: call == 1)
    results = solve(dc.JOKI_1.model()).adc
    assert (results.status, results.objective) == ("locallyOptimal", pytest.approx(2))


@both_methods
@pytest.mark.parametrize("fault", FAULTS)
def test_a_lasting_fault_gives_the_best_true_point(fault, method, monkeypatch):
    break_clarabel(monkeypatch, fault, lambda call: call >= 1)
    monkeypatch.setattr(Highs, "solve", lambda *arguments: explode(None))  # or it would stand in
    m = dc.JOKI_1.model()
    results = solve(m, method=method)
    assert results.adc.status == "solverFailure"
    assert results.solver.status != pyo.SolverStatus.error
    assert results.adc.objective == pytest.approx(dc.JOKI_1.objective(values(m.x)))
    assert results.adc.objective < dc.JOKI_1.objective(dc.JOKI_1.start)


class Liar:
    """It calls the point that it was given optimal."""

    def solve(self, model, **keywords):
        results = SolverResults()
        results.solver.termination_condition = pyo.TerminationCondition.optimal
        return results


@both_methods
def test_an_outside_solver_that_never_moves_is_found_out(method):
    assert solve(dc.JOKI_6.model(), subsolver=Liar(), method=method).adc.status == "solverFailure"


def test_wrong_inner_answers_are_checked(monkeypatch):
    lie = lambda H, f, A, upper, *rest, **keywords: (f, 0.0, 1, {"lam": np.zeros(len(upper))})  # noqa: E731
    monkeypatch.setattr("daqp.solve", lie)
    instance = inverse.generate(1, n=3, m=4, d=3, rows=2)
    m = instance.model()
    assert solve(m).adc.objective == pytest.approx(instance.error(inverse.point(m)), abs=1e-7)
