"""Whole runs: the certificate, limits, interrupts, seeds and options, and VaR against a MILP."""

import threading

import numpy as np
import pyomo.environ as pyo
import pytest

import pyomo_adc as adc
from benchmarks.instances import dc, inverse
from benchmarks.instances.portfolio import portfolio
from benchmarks.peers import milp
from tests.support import both_methods, printed, scalar, solve, solved, values

RETURNS = np.random.default_rng(11).standard_t(4, (80, 6)) / 100 + np.linspace(0, 0.004, 6)


def test_plain_method_follows_algorithm_1():
    """For `x^2 - 2|x|` and `x > 0` the subproblem's solution is `(2 + 5x) / 7`."""
    x = 3.0
    steps = []
    for k in range(100):
        accuracy = (k + 1) ** -1.5
        while True:
            new = (2 + 5 * x) / 7
            steps.append((k, new**2 - 2 * new))
            if abs(new - x) <= accuracy / 5:
                break
            x = new
        if accuracy <= 1e-2:
            break
    m = scalar(lambda x: x**2 - 2 * abs(x), 3)
    results = solve(m, method="plain").adc
    assert np.array([(row["k"], row["objective"]) for row in results.history]) == pytest.approx(
        np.array(steps), abs=1e-7
    )
    assert (results.certificate.k, m.x.value) == (21, pytest.approx(new))
    assert results.certificate.eta == pytest.approx(5 * abs(new - x), rel=1e-3)


@both_methods
def test_least_number_of_outer_iterations(method):
    assert solve(dc.QUARTIC.model(), method=method, min_outer_iterations=30).adc.certificate.k == 30


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
def test_certificate_meets_the_tolerance(tolerance):
    m = dc.QUARTIC.model()
    found = solve(m, tolerance=tolerance).adc.certificate
    x = m.x[0].value
    assert max(found.eta, found.beta) <= tolerance
    assert abs(4 * x**3 - 2 * x - 1) <= 20 * tolerance


def test_limits_and_callback_keep_the_best_point():
    for options, status in (
        ({"iteration_limit": 3}, "maxIterations"),
        ({"callback": lambda row: row["objective"] < 3}, "userInterrupt"),
    ):
        m = dc.JOKI_1.model()
        results = solve(m, **options).adc
        assert (results.status, results.certificate) == (status, None)
        assert results.objective == min(row["objective"] for row in results.history)
        assert results.objective == pytest.approx(pyo.value(m.cost))


def test_a_limit_in_a_later_start_leaves_the_certified_result():
    first = solve(dc.JOKI_1.model()).adc
    results = solve(dc.JOKI_1.model(), starts=5, iteration_limit=first.subproblems + 2).adc
    assert (results.status, results.subproblems) == ("locallyOptimal", first.subproblems + 2)


def test_interrupts_and_errors_lose_nothing():
    def raising(error):
        def callback(row):
            raise error

        return callback

    m = dc.JOKI_1.model()
    before = printed(m)
    with pytest.raises(ZeroDivisionError):
        solve(m, callback=raising(ZeroDivisionError))
    assert printed(m) == before
    results = solve(m, callback=raising(KeyboardInterrupt)).adc
    assert (results.status, results.objective) == (
        "userInterrupt",
        pytest.approx(pyo.value(m.cost)),
    )


def test_equal_seeds_give_equal_runs_even_in_threads():
    solver = pyo.SolverFactory("prox_adc", starts=3)
    found = {}

    def run(name, seed):
        history = solver.solve(inverse.generate(7).model(), seed=seed).adc.history
        found[name] = [row["objective"] for row in history]

    run("alone", 1)
    threads = [threading.Thread(target=run, args=pair) for pair in (("same", 1), ("other", 2))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found["alone"] == found["same"] != found["other"]


def test_options():
    solver = pyo.SolverFactory("prox_adc", iteration_limit=1)
    solver.options["timelimit"] = 100
    assert solver.solve(dc.JOKI_1.model(), options={"iteration_limit": 2}).adc.subproblems == 2
    assert solver.solve(dc.JOKI_1.model()).adc.subproblems == 1
    with pytest.raises(ValueError, match="Did you mean 'tolerance'"):
        solver.solve(dc.JOKI_1.model(), tolerence=1)
    for bad in ({"starts": 0}, {"method": "fast"}, {"tolerance": float("nan")}, {"seed": 1.5}):
        with pytest.raises(ValueError, match=f"option {next(iter(bad))} is"):
            solver.solve(dc.JOKI_1.model(), **bad)


@pytest.mark.parametrize("share", [None, 0.9])
@pytest.mark.heavy
def test_var_reaches_what_a_milp_proves(share):
    limit = share and share * milp.value_at_risk(RETURNS, np.full(6, 1 / 6), 0.9)
    weights, proved = milp.big_m(RETURNS, limit, 0.9, 60)
    best = RETURNS.mean(axis=0) @ weights if share else milp.value_at_risk(RETURNS, weights, 0.9)
    assert proved
    for seed in range(3):  # with the limit, the optimum is in a basin that smoothing hides
        assert solved(portfolio(RETURNS, limit, 0.9), seed=seed) == pytest.approx(best, rel=5e-3)


def test_cvar_agrees_with_its_lp():
    m = portfolio(RETURNS, level=0.9, measure=adc.ConditionalValueAtRisk)
    results = solve(m).adc
    assert (results.status, results.subproblems) == ("optimal", 1)
    assert results.objective == pytest.approx(
        np.sort(-RETURNS @ milp.cvar(RETURNS, None, 0.9))[-8:].mean()
    )


def test_order_and_repeats_of_scenarios_do_not_matter():
    first = portfolio(RETURNS, level=0.9)
    second = portfolio(np.tile(RETURNS, (2, 1))[::-1], level=0.9)
    assert solved(first) == pytest.approx(solved(second), rel=1e-9)


@both_methods
def test_var_on_both_sides_beside_an_optimal_value(method):
    m = portfolio(RETURNS, level=0.9)
    m.median = adc.ValueAtRisk(loss=adc.Sampled(RETURNS, m.w), level=0.5)

    @m.OptimalValue()
    def fee(b):
        b.y = pyo.Var(bounds=(0, 1))
        b.row = pyo.Constraint(expr=b.y >= m.w[5])
        b.cost = pyo.Objective(expr=(0.001 + 0.001 * m.w[0]) * b.y)

    m.typical = pyo.Constraint(expr=m.median.expr - m.fee.expr >= 0.002)
    solved(m, method=method)
    w = np.array(values(m.w))
    assert np.sort(RETURNS @ w)[39] - 0.001 * (1 + w[0]) * w[5] >= 0.002 - 1e-8


def test_a_tie_does_not_hide_that_var_is_unbounded():
    m = scalar(None, 1)
    m.risk = adc.ValueAtRisk(loss=[m.x] * 9 + [-100 * m.x], level=0.8)
    m.cost = pyo.Objective(expr=m.risk.expr)
    assert solve(m).adc.status == "unbounded"


def test_the_flat_envelope_of_a_stiff_term_earns_no_success():
    """The value is `1e6 x^2 / 2`, so the least cost is near x = 1, and x = 3 is a maximum."""
    m = scalar(None, 2, (0, 3))
    m.f = adc.OptimalValue()
    m.f.y = pyo.Var(range(2))
    m.f.enough = pyo.Constraint(expr=m.f.y[0] + m.f.y[1] >= m.x)
    m.f.cost = pyo.Objective(expr=1e6 * (m.f.y[0] ** 2 + m.f.y[1] ** 2) + m.x * m.f.y[0])
    m.cost = pyo.Objective(expr=m.f.expr - 1e6 * m.x)
    results = solve(m, method="plain", iteration_limit=100)
    assert not pyo.check_optimal_termination(results) or m.x.value == pytest.approx(1, abs=0.1)
