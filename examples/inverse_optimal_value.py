"""An inverse optimal value problem: find parameters x that explain observed optimal values.

Each of 11 convex quadratic programs in y has x in its cost and its constraints:

    f(x) = min (c + C x)'y + y'Q y / 2  subject to  A x + B y <= rhs.

The model minimises the sum of |observed - f(x)|. The observations come from a hidden x, so the best
value is 0. This is problem (40) in Li and Cui's paper. Prints the solver's report twice: for the
paper's method and settings, which take most of the time, and for the default method.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

PROGRAMS = 11
OUTER = 10  # the length of x
INNER = 10  # the length of y
CONSTRAINTS = 5  # in each program


def build(seed=0):
    """The model without an objective, and the observations."""
    random = np.random.default_rng(seed)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(OUTER), bounds=(-1, 1))
    x = np.array(list(m.x.values()))

    @m.OptimalValue(range(PROGRAMS))
    def f(b, p):
        root = random.standard_normal((INNER, INNER))
        Q = root @ root.T / INNER + np.eye(INNER)
        A = random.standard_normal((CONSTRAINTS, OUTER)) / OUTER**0.5
        B = random.standard_normal((CONSTRAINTS, INNER))
        C = random.standard_normal((INNER, OUTER)) / OUTER**0.5
        rhs = random.standard_normal(CONSTRAINTS)
        c = random.standard_normal(INNER)
        b.y = pyo.Var(range(INNER))
        y = np.array(list(b.y.values()))
        b.cost = pyo.Objective(expr=(c + C @ x) @ y + y @ Q @ y / 2)

        @b.Constraint(range(CONSTRAINTS))
        def limits(b, i):
            return A[i] @ x + B[i] @ y <= rhs[i]

    # Observe the optimal values at a hidden x, and then start from a random one.
    hidden = random.standard_normal(OUTER)
    m.x.set_values(dict(enumerate(hidden / np.linalg.norm(hidden))))
    observed = [pyo.value(m.f[p].expr) for p in m.f]
    m.x.set_values(dict(enumerate(random.uniform(-1, 1, OUTER))))
    return m, observed


if __name__ == "__main__":
    paper = {"method": "plain", "proximal_weight": 5, "schedule": adc.PowerSchedule(rho=1.5)}
    settings = {"The paper's method and settings": paper, "The default": {}}
    results = {}
    for title, options in settings.items():
        m, observed = build()
        m.fit = pyo.Objective(expr=sum(abs(observed[p] - m.f[p].expr) for p in m.f))
        results[title] = pyo.SolverFactory("prox_adc").solve(m, **options)
        print(title, results[title].adc, "", sep="\n")
