"""Two-stage linear programs, as Pyomo blocks and as arrays."""

from __future__ import annotations

from math import inf

import numpy as np
import pyomo.environ as pyo
from scipy.linalg import block_diag

import pyomo_adc as adc

from ..arrays import block_arrays
from ..descent import Linear
from .instance import Instance

FIRST = 3  # first-stage variables
DEMANDS = 2  # rows of a scenario, each with a dear variable that makes any first stage feasible
SECOND = 3 + DEMANDS
BUDGET = 3.0


class TwoStage(Instance):
    """A block for each scenario. The point holds the inner variables too."""

    scenarios = 4

    def __init__(self, random) -> None:
        self.first_cost = random.uniform(0.5, 1.5, FIRST)
        self.second_cost = np.concatenate([random.uniform(0.5, 2, 3), np.full(DEMANDS, 6.0)])
        self.supply = random.uniform(0.1, 1, (DEMANDS, FIRST))
        self.recourse = np.hstack([random.uniform(0.1, 1, (DEMANDS, 3)), np.eye(DEMANDS)])
        self.demands = random.uniform(1, 4, (self.scenarios, DEMANDS))
        self.weights = random.dirichlet(np.full(self.scenarios, 3.0))
        self.capacity = np.array([1, 1, 1] + [inf] * DEMANDS)
        self.start = random.random(FIRST)
        self.program = self._extensive_form()

    def _extensive_form(self) -> Linear:
        count = self.scenarios
        served = np.hstack([np.tile(self.supply, (count, 1)), block_diag(*[self.recourse] * count)])
        spent = np.concatenate([np.ones(FIRST), np.zeros(count * SECOND)])
        return Linear(
            np.concatenate([self.first_cost, np.kron(self.weights, self.second_cost)]),
            np.vstack([spent, -served]),
            np.concatenate([[BUDGET], -self.demands.ravel()]),
            np.zeros(FIRST + count * SECOND),
            np.concatenate([np.full(FIRST, 2.0), np.tile(self.capacity, count)]),
        )

    def _write_first(self, writer):
        x = writer.variables(FIRST, 0, 2, self.start)
        writer.row(writer.dot(np.ones(FIRST), x), upper=BUDGET)
        return x

    def _write_second(self, writer, x, scenario):
        y = writer.variables(SECOND, 0, self.capacity)
        for i, demand in enumerate(self.demands[scenario]):
            writer.row(writer.dot(self.supply[i], x) + writer.dot(self.recourse[i], y), demand)
        writer.minimize_inner(writer.dot(self.second_cost, y))
        return y

    def write(self, writer):
        x = self._write_first(writer)
        terms = adc.OptimalValue(range(self.scenarios))
        writer.block.second = terms
        point = list(x)
        for scenario in range(self.scenarios):
            point += self._write_second(writer.inner(terms[scenario]), x, scenario)
        expected = writer.dot(self.weights, [term.expr for term in terms.values()])
        return writer.dot(self.first_cost, x) + expected, point

    def objective(self, point):
        """The cost with the second stage solved anew."""
        x = point[:FIRST]
        second = Linear(
            self.program.cost[FIRST:],
            self.program.matrix[1:, FIRST:],
            (self.supply @ x - self.demands).ravel(),
            self.program.lower[FIRST:],
            self.program.upper[FIRST:],
        )
        return self.first_cost @ x + second.best()

    def violation(self, point):
        """The rows' miss, or the share by which the inner variables are not optimal."""
        true = self.objective(point)
        return max(self.program.violation(point), self.program.objective(point) / true - 1)

    def nearby(self, point):
        return self.program.nearby(point[:FIRST])


class StackedTwoStage(TwoStage):
    """The scenarios as `Stacked` arrays, taken from blocks that are all disguised alike."""

    scenarios = 12

    def write(self, writer):
        x = self._write_first(writer)
        outer = list(writer.block.component_data_objects(pyo.Var))
        seed = int(writer.random.integers(2**32))
        scenarios = []
        for scenario in range(self.scenarios):
            block = pyo.ConcreteModel()
            self._write_second(writer.inner(block, seed), x, scenario)
            scenarios.append(block_arrays(block, outer))
        arrays = {name: _shared([each[name] for each in scenarios]) for name in scenarios[0]}
        constant = float(arrays.pop("constant"))
        stacked = adc.Stacked(outer, weights=self.weights, **arrays)
        writer.block.second = adc.OptimalValue(stacked=stacked)
        return writer.dot(self.first_cost, x) + (writer.block.second.expr + constant), x

    def violation(self, point):
        return float(max(0, *-point, *(point - 2), point.sum() - BUDGET))


def _shared(arrays) -> np.ndarray:
    """One array if the scenarios agree, else one for each."""
    agree = all(np.array_equal(array, arrays[0]) for array in arrays)
    return arrays[0] if agree else np.array(arrays)
