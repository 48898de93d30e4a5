"""Ctrl-C and the user's signal handlers, while a solver is at work."""

import signal

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_adc.convex.clarabel_backend import Clarabel
from pyomo_adc.milp import mixed_integer
from tests.support import scalar, solve, values


def even_split():
    """Five weights of 40 items are each to be halved. Points are easy, and a proof is not."""
    weights = np.random.default_rng(1).integers(1, 100, (5, 40))
    m = pyo.ConcreteModel()
    m.taken = pyo.Var(range(40), within=pyo.Binary)
    loads = [row @ list(m.taken.values()) for row in weights]
    halves = (weights.sum(axis=1) // 2).tolist()
    m.fits = pyo.Constraint(range(5), rule=lambda _, i: loads[i] <= halves[i])
    m.total = pyo.Objective(expr=sum(loads), sense=pyo.maximize)
    return m


def signal_within_highs(monkeypatch, number):
    """Send the signal from HiGHS's 30th callback."""
    solve_by_highs = mixed_integer.solve_by_highs

    def signalling(program, request, seconds):
        calls = iter(range(30, -1, -1))
        listener = lambda bound: next(calls) or signal.raise_signal(number)  # noqa: E731
        return solve_by_highs(program, request._replace(listener=listener), seconds)

    monkeypatch.setattr(mixed_integer, "solve_by_highs", signalling)


@pytest.fixture
def handle():
    before = signal.getsignal(signal.SIGINT)
    yield lambda handler: signal.signal(signal.SIGINT, handler)
    signal.signal(signal.SIGINT, before)


def give_up(number, frame):
    raise TimeoutError


def test_ctrl_c_returns_the_best_point_of_a_milp(monkeypatch, handle):
    handle(signal.default_int_handler)
    signal_within_highs(monkeypatch, signal.SIGINT)
    m = even_split()
    record = solve(m, gap=0).adc
    assert record.status == "userInterrupt"
    assert record.objective == pyo.value(m.total) > 0


def test_a_handlers_exception_comes_out_of_a_milp(monkeypatch, handle):
    handle(give_up)
    signal_within_highs(monkeypatch, signal.SIGINT)
    m = even_split()
    with pytest.raises(TimeoutError):
        solve(m, gap=0)
    assert values(m.taken) == [None] * 40
    assert signal.getsignal(signal.SIGINT) is give_up


def test_a_handlers_exception_is_no_failure_of_a_convex_solver(monkeypatch, handle):
    handle(give_up)
    monkeypatch.setattr(Clarabel, "solve", lambda *given: signal.raise_signal(signal.SIGINT))
    with pytest.raises(TimeoutError):
        solve(scalar(lambda x: pyo.exp(x) - 2 * x, 3))


def test_ctrl_c_during_the_last_notes_keeps_the_point(monkeypatch):
    def interrupted(*given):
        raise KeyboardInterrupt

    monkeypatch.setattr("pyomo_adc.search.solve.add_notes", interrupted)
    assert solve(scalar(lambda x: (x - 1) ** 2, 3)).adc.objective == pytest.approx(0)
