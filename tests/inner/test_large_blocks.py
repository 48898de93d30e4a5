"""LPs too large for the batched simplex method, against SciPy."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import pyomo_adc as adc
from pyomo_adc.errors import TimeLimit
from pyomo_adc.families.members import Member, gathered
from pyomo_adc.inner import single
from pyomo_adc.inner.refinement import refined
from pyomo_adc.inner.shard import QuadraticShard
from pyomo_adc.reading.model import read_model
from pyomo_adc.reading.reader import Reader
from pyomo_adc.watch import Watch

NODES, ARCS, SCENARIOS = 60, 400, 4


class Network:
    """Flows under capacities that the outer variables set. Only the last scenario has losses.
    Each row is multiplied by a factor of up to `10**units`."""

    def __init__(self, seed, units=0.0):
        random = np.random.default_rng(seed)
        tails = np.arange(ARCS) % NODES
        heads = (tails + random.integers(1, NODES, ARCS)) % NODES
        heads[:NODES] = np.roll(tails[:NODES], -1)  # a ring, so that every node can be reached
        self.matrices = []
        for kept in (1, 0.9):
            matrix = np.zeros((NODES, ARCS))
            matrix[tails, range(ARCS)] = -1.0
            matrix[heads, range(ARCS)] = random.uniform(kept, 1, ARCS)
            self.matrices.append(matrix[1:])  # the first node is the source
        self.demand = random.uniform(0, 0.2, (SCENARIOS, NODES - 1))
        self.cost = random.uniform(1, 9, (SCENARIOS, ARCS))
        self.units = 10 ** random.uniform(-units, units, NODES)

    def matrix(self, scenario):
        return self.matrices[scenario == SCENARIOS - 1]

    def model(self):
        m = pyo.ConcreteModel()
        m.size = pyo.Var(range(8), bounds=(0, 9))

        def later(b, s):
            b.flow = pyo.Var(range(ARCS), bounds=(0, None))
            b.rows = pyo.ConstraintList()
            for row, demand, unit in zip(self.matrix(s), self.demand[s], self.units, strict=False):
                arriving = sum(row[a] * b.flow[a] for a in np.flatnonzero(row))
                b.rows.add(unit * (arriving - demand) == 0)
            b.room = pyo.Constraint(range(ARCS), rule=lambda _, a: b.flow[a] <= m.size[a % 8])
            b.cost = pyo.Objective(expr=sum(self.cost[s, a] * b.flow[a] for a in b.flow))

        m.later = adc.OptimalValue(range(SCENARIOS), rule=later)
        m.cost = pyo.Objective(expr=sum(b.expr for b in m.later.values()))
        return m

    def stacks(self):
        reader = Reader()
        read_model(self.model(), reader)
        members = [Member(kept.problem.data, np.ones(1), -1) for _, kept in reader.readings]
        return [each.stack for each in gathered([members])]

    def by_scipy(self, scenario, sizes):
        bounds = np.c_[np.zeros(ARCS), np.resize(sizes, ARCS)]
        rows = self.matrix(scenario), self.demand[scenario]
        found = linprog(self.cost[scenario], None, None, *rows, bounds)
        return found.fun if found.success else np.inf


def test_only_blocks_with_equal_sparse_matrices_are_joined():
    assert [stack.count for stack in Network(0).stacks()] == [SCENARIOS - 1, 1]


@pytest.mark.parametrize("units", [0, 6])
def test_values_and_cuts_are_true_and_only_cuts_need_a_second_solve(units, monkeypatch):
    again = []
    monkeypatch.setattr(single, "refined", lambda *given: again.append(given) or refined(*given))
    network = Network(1, units)
    shard = QuadraticShard.of(network.stacks()[0])
    random = np.random.default_rng(0)
    cuts, inside = [], []
    for most in (5, 0.5, 9, 0.1, 1, 3, 0):
        sizes = random.uniform(most / 2, most, 8)
        optima, found = shard.at(sizes, Watch().check)
        expected = [network.by_scipy(s, sizes) for s in range(SCENARIOS - 1)]
        assert optima.value == pytest.approx(expected, rel=1e-9)
        assert len(found) == np.isinf(expected).sum()
        assert all(cut.slopes @ sizes + cut.constant > 0 for cut in found)
        cuts += found
        inside += [] if found else [sizes]
    assert len(again) == len(cuts)
    assert len(cuts) > 1 and len(inside) > 1
    assert all(cut.slopes @ sizes + cut.constant <= 0 for cut in cuts for sizes in inside)


def test_a_conflict_within_the_inputs_errors_is_forgiven():
    network = Network(1)
    shard = QuadraticShard.of(network.stacks()[1])
    sizes = np.zeros(8)
    while not np.isfinite((found := shard.at(sizes, Watch().check))[0].value[0]):
        cut = found[1][0]
        sizes += cut.constant / -cut.slopes.sum() - sizes[0]
    assert network.by_scipy(SCENARIOS - 1, sizes * (1 - 1e-3)) == np.inf
    assert np.isfinite(shard.at(sizes * (1 - 1e-7), Watch().check)[0].value[0])
    assert shard.at(sizes * (1 - 1e-3), Watch().check)[0].value[0] == np.inf


def test_one_large_block_minds_the_time_limit():
    class Counting(Watch):
        calls = 0

        def check(self, *notes):
            self.calls += 1
            if self.calls > ARCS:
                raise TimeLimit
            return np.inf

    reader = Reader(Counting())
    with pytest.raises(TimeLimit):
        read_model(Network(0).model(), reader)
    assert not reader.readings
