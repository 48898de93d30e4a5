"""A solve leaves the process as it was, in threads too, and never risks HiGHS's QP solver."""

import gc
import logging
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from tests.support import needs_scip, scalar, solve


def process_state():
    loggers = [logging.getLogger(name) for name in (None, "pyomo", "pyomo.core", "pyomo_adc")]
    return (
        [(each.level, each.propagate, each.disabled, list(each.handlers)) for each in loggers],
        logging.root.manager.disable,
        sys.stdout,
        sys.stderr,
        [os.fstat(number).st_ino for number in (1, 2)],
        gc.isenabled(),
        np.geterr(),
    )


def wells(shift):
    """Two wells, of which the start is in the shallower. The other has the depth `shift`."""
    return scalar(lambda x: (x**2 - 1) ** 2 * 9 + shift * (x**3 - 3 * x - 2) / 4, -1.0, (-2, 2))


@pytest.mark.parametrize(
    "options",
    [pytest.param({"gap": 1e-4}, marks=needs_scip), {"starts": 3}],
    ids=["proofs", "solves"],
)
def test_threads_leave_streams_and_loggers_alone(options):
    before = process_state()
    depths = np.linspace(0.5, 2, 8).tolist()
    with ThreadPoolExecutor(4) as pool:
        records = list(pool.map(lambda depth: solve(wells(depth), **options).adc, depths))
    assert process_state() == before
    assert [-record.objective for record in records] == pytest.approx(depths, rel=1e-4)
    assert "gap" not in options or {record.status for record in records} == {"optimal"}


def rounded_target():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(3), within=pyo.Integers, bounds=(0, 9))
    m.x = pyo.Var(bounds=(0, 9))
    m.total = pyo.Constraint(expr=sum(m.n.values()) + m.x == 11.5)
    m.cost = pyo.Objective(expr=sum((m.n[i] - i - 2.2) ** 2 for i in m.n) + (m.x - 2) ** 2)
    return m, 3 * 0.04 + 0.25


def singular_inner_program():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.fit = adc.OptimalValue()
    m.fit.y = pyo.Var(range(2), bounds=(0, 1))
    m.fit.cost = pyo.Objective(expr=(m.fit.y[0] + m.fit.y[1] - m.x) ** 2)
    m.cost = pyo.Objective(expr=m.fit.expr - m.x)
    return m, -2.25


@pytest.mark.parametrize("model", [rounded_target, singular_inner_program])
@pytest.mark.parametrize("method", ["accelerated", "plain"])
def test_highs_never_gets_a_quadratic_cost(model, method, monkeypatch):
    """Its QP solver can corrupt the heap, and so abort the process."""
    hessians = []
    run = highspy.Highs.run

    def watched(highs):
        hessians.append(highs.getHessianNumNz())
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", watched)
    m, least = model()
    assert solve(m, method=method).adc.objective == pytest.approx(least, rel=1e-4)
    assert not any(hessians)
    assert hessians or model is singular_inner_program
