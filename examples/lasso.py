"""Hyperparameter tuning as a bilevel program: the lasso penalty that predicts held-out data best.

The follower fits a lasso to 20 samples. The leader chooses the weight of its L1 penalty for the
least mean squared error on 40 others. Prints the solver's report, that weight and its error, and as
a check the least error on a grid of 101 weights.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

random = np.random.default_rng(1)
features = random.standard_normal((60, 8))
targets = features[:, :3] @ [2.0, -1.0, 0.5] + random.standard_normal(60)
TRAINING = slice(20)
HELD_OUT = slice(20, None)


def mean_square(w, part):
    """The mean squared error of the coefficients w on a part of the data."""
    errors = features[part] @ w - targets[part]
    return sum(errors**2) / len(errors)


m = pyo.ConcreteModel()
m.weight = pyo.Var(bounds=(0, 2))
# With expose=True, the leader's objective may use the fitted coefficients.
m.fit = adc.OptimalValue(expose=True)
m.fit.w = pyo.Var(range(8))
w = list(m.fit.w.values())
m.fit.cost = pyo.Objective(expr=mean_square(w, TRAINING) + m.weight * adc.norm(w, 1))
m.error = pyo.Objective(expr=mean_square(w, HELD_OUT))


def by_coordinate_descent(weight):
    """The lasso's coefficients for one weight, after 50 sweeps of soft thresholding."""
    x = features[TRAINING]
    y = targets[TRAINING]
    threshold = weight * len(y) / 2
    w = np.zeros(8)
    for _ in range(50):
        for j, column in enumerate(x.T):
            w[j] = 0.0
            correlation = column @ (y - x @ w)
            w[j] = np.sign(correlation) * max(abs(correlation) - threshold, 0) / (column @ column)
    return w


results = pyo.SolverFactory("prox_adc").solve(m)
print(results.adc)
print(f"weight {m.weight.value:.4f}, error {pyo.value(m.error):.5f}")
grid = np.linspace(0, 2, 101)
grid_errors = [mean_square(by_coordinate_descent(weight), HELD_OUT) for weight in grid]
print(f"The best of 101 weights: {min(grid_errors):.5f}")
