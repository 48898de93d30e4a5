"""The weight of a lasso that predicts held-out data best, beside a search on a grid."""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

random = np.random.default_rng(1)
features = random.standard_normal((60, 8))
targets = features[:, :3] @ [2.0, -1.0, 0.5] + random.standard_normal(60)
TRAINING = slice(20)
HELD_OUT = slice(20, None)


def mean_square(w, part):
    errors = features[part] @ w - targets[part]
    return sum(errors**2) / len(errors)


m = pyo.ConcreteModel()
m.weight = pyo.Var(bounds=(0, 2))
m.fit = adc.OptimalValue(expose=True)
m.fit.w = pyo.Var(range(8))
w = list(m.fit.w.values())
m.fit.cost = pyo.Objective(expr=mean_square(w, TRAINING) + m.weight * adc.norm(w, 1))
m.error = pyo.Objective(expr=mean_square(w, HELD_OUT))


def by_coordinate_descent(weight):
    x = features[TRAINING]
    y = targets[TRAINING]
    w = np.zeros(8)
    for j in list(range(8)) * 50:
        w[j] = 0.0
        pull = x[:, j] @ (y - x @ w)
        w[j] = np.sign(pull) * max(abs(pull) - weight * len(y) / 2, 0) / (x[:, j] @ x[:, j])
    return w


print(pyo.SolverFactory("prox_adc").solve(m).adc)
print(f"weight {m.weight.value:.4f}, error {pyo.value(m.error):.5f}")
errors = [mean_square(by_coordinate_descent(each), HELD_OUT) for each in np.linspace(0, 2, 101)]
print(f"The best of 101 weights: {min(errors):.5f}")
