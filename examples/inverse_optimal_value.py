"""The paper's problem (40): find x at which 11 quadratic programs have observed optimal values."""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

OUTER = 10
BLOCKS = 11
INNER = 10
ROWS = 5


def build(seed=0):
    """The model without an objective, and the observations."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(OUTER), bounds=(-1, 1))
    x = np.array(list(m.x.values()))

    @m.OptimalValue(range(BLOCKS))
    def f(b, p):
        shapes = (INNER, INNER), (ROWS, OUTER), (ROWS, INNER), (INNER, OUTER), ROWS, INNER
        M, A, B, C, rhs, c = (random.standard_normal(shape) for shape in shapes)
        Q = M @ M.T / INNER + np.eye(INNER)
        A = A / OUTER**0.5
        C = C / OUTER**0.5
        b.y = pyo.Var(range(INNER))
        y = np.array(list(b.y.values()))
        b.cost = pyo.Objective(expr=(c + C @ x) @ y + y @ Q @ y / 2)
        b.rows = pyo.Constraint(range(ROWS), rule=lambda b, i: A[i] @ x + B[i] @ y <= rhs[i])

    hidden = random.standard_normal(OUTER)
    m.x.set_values(dict(enumerate(hidden / np.linalg.norm(hidden))))
    observed = [pyo.value(m.f[p].expr) for p in m.f]
    m.x.set_values(dict(enumerate(random.uniform(-1, 1, OUTER))))
    return m, observed


if __name__ == "__main__":
    paper = {"method": "plain", "proximal_weight": 5, "schedule": adc.PowerSchedule(rho=1.5)}
    for title, options in (("The paper's method and settings", paper), ("The default", {})):
        m, observed = build()
        m.fit = pyo.Objective(expr=sum(abs(observed[p] - m.f[p].expr) for p in m.f))
        results = pyo.SolverFactory("prox_adc").solve(m, **options)
        print(title, results.adc, "", sep="\n")
