"""Models with a second stage or an attacker, each with the answer that a user would work out."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import pyomo_adc as adc

from .followers import dot
from .networks import incidence

SERVICE = 0.9  # the share of days on which the clinics must cope
TOLERATED = 3.0  # patients who may be sent away on such a day
RELIABILITY = 0.99  # of a load's fitting


def by_highs(model, seconds: float = 600.0) -> float:
    """The best objective that HiGHS finds for a linear model; infinite if it finds no point."""
    results = pyo.SolverFactory("highs").solve(model, timelimit=seconds, load_solutions=False)
    found = results.problem.upper_bound
    return np.inf if found is None else float(found)


def _stage(block, cost) -> None:
    """Give a term its objective, or a plain block the same `expr`."""
    if block.ctype is pyo.Block:
        block.expr = pyo.Expression(expr=cost)
    else:
        block.cost = pyo.Objective(expr=cost)


@dataclass(frozen=True)
class Pipelines:
    """Lay pipes before it is known which wells and towns will be in use."""

    arcs: np.ndarray
    charges: np.ndarray
    tariffs: np.ndarray
    widths: np.ndarray  # by scenario and arc
    supplies: np.ndarray  # by scenario and node

    def model(self, kind=adc.OptimalValue):
        m = pyo.ConcreteModel()
        pipes = range(len(self.arcs))
        balances = incidence(self.arcs).toarray()
        m.laid = pyo.Var(pipes, within=pyo.Binary)

        def pumping(b, s):
            b.flow = pyo.Var(pipes, bounds=(0, None))
            b.fits = pyo.Constraint(
                pipes, rule=lambda _, a: b.flow[a] <= self.widths[s, a] * m.laid[a]
            )
            b.balance = pyo.ConstraintList()
            for row, supply in zip(balances, self.supplies[s].tolist(), strict=True):
                b.balance.add(sum(row[a] * b.flow[a] for a in row.nonzero()[0]) == supply)
            _stage(b, dot(self.tariffs, b.flow))

        m.later = kind(range(len(self.supplies)), rule=pumping)
        mean = sum(b.expr for b in m.later.values()) / len(self.supplies)
        m.cost = pyo.Objective(expr=dot(self.charges, m.laid) + mean)
        return m

    def peer(self, seconds: float) -> float:
        return by_highs(self.model(pyo.Block), seconds)


def pipelines(nodes: int, scenarios: int, seed: int) -> Pipelines:
    random = np.random.default_rng(seed)
    ring = {(n, (n + step) % nodes) for n in range(nodes) for step in (1, -1)}
    chords = {pair for pair in itertools.permutations(range(nodes), 2) if random.random() < 0.4}
    arcs = np.array(sorted(ring | chords))
    places = random.permutation(nodes)[: 2 * (nodes // 4)].reshape(2, -1)
    supplies = np.zeros((scenarios, nodes))
    for row in supplies:
        amounts = random.integers(1, 12, places.shape[1])
        row[places[0]] = amounts
        row[places[1]] = -random.permutation(amounts)
    charges = random.uniform(600, 1400, len(arcs)).round()
    widths = random.integers(12, 40, (scenarios, len(arcs))) * 1.0
    return Pipelines(arcs, charges, random.uniform(1, 6, len(arcs)).round(1), widths, supplies)


@dataclass(frozen=True)
class Clinics:
    """Open and staff clinics so that on most days hardly a patient is sent away."""

    rents: np.ndarray
    wages: np.ndarray
    serves: np.ndarray  # by clinic and district
    patients: np.ndarray  # by day and district

    def _staffed(self):
        m = pyo.ConcreteModel()
        sites = range(len(self.rents))
        most = float(self.patients.sum(axis=1).max())
        m.open = pyo.Var(sites, within=pyo.Binary)
        m.staff = pyo.Var(sites, bounds=(0, None))
        m.housed = pyo.Constraint(sites, rule=lambda _, i: m.staff[i] <= most * m.open[i])
        m.cost = pyo.Objective(expr=dot(self.rents, m.open) + dot(self.wages, m.staff))
        return m

    def _day(self, b, day: int) -> None:
        pairs = [tuple(pair) for pair in np.argwhere(self.serves).tolist()]
        b.seen = pyo.Var(pairs, bounds=(0, None))
        b.limits = pyo.ConstraintList()
        for axis, most in enumerate((b.model().staff.values(), self.patients[day].tolist())):
            for at, limit in enumerate(most):
                b.limits.add(sum(b.seen[pair] for pair in pairs if pair[axis] == at) <= limit)
        _stage(b, self.patients[day].sum() - sum(b.seen.values()))

    def model(self):
        m = self._staffed()
        m.sent_away = adc.OptimalValue(range(len(self.patients)), rule=self._day)
        m.coping = adc.Probability(loss=m.sent_away, threshold=TOLERATED)
        m.service = pyo.Constraint(expr=m.coping.expr >= SERVICE)
        return m

    def peer(self, seconds: float) -> float:
        m = self._staffed()
        days = range(len(self.patients))
        m.day = pyo.Block(days, rule=self._day)
        m.bad = pyo.Var(days, within=pyo.Binary)
        m.coping = pyo.Constraint(
            days, rule=lambda _, d: m.day[d].expr <= TOLERATED + self.patients[d].sum() * m.bad[d]
        )
        m.rare = pyo.Constraint(expr=sum(m.bad.values()) <= round((1 - SERVICE) * len(days)))
        return by_highs(m, seconds)


def clinics(sites: int, days: int, seed: int) -> Clinics:
    """`days` is a multiple of ten."""
    random = np.random.default_rng(seed)
    districts = sites + 2
    serves = random.random((sites, districts)) < 0.35
    serves[np.arange(districts) % sites, np.arange(districts)] = True
    patients = random.poisson(random.uniform(20, 60, districts) * random.gamma(9, 1 / 9, (days, 1)))
    return Clinics(random.uniform(150, 400, sites), random.uniform(2, 5, sites), serves, patients)


@dataclass(frozen=True)
class Reactors:
    """The worst disturbances for reactors whose valves are then set as well as can be. They start
    undisturbed, where each has a margin."""

    valves: np.ndarray  # by reactor, limit and valve
    disturbances: np.ndarray  # by reactor, limit and disturbance
    margins: np.ndarray

    def model(self):
        count, limits, sources = self.disturbances.shape
        m = pyo.ConcreteModel()
        m.upset = pyo.Var(range(count), range(sources), bounds=(-1, 1), initialize=0)

        def control(b, r):
            b.valve = pyo.Var(range(self.valves.shape[2]))
            b.excess = pyo.Var()
            upset = dict(enumerate(m.upset[r, :]))
            b.limits = pyo.Constraint(
                range(limits),
                rule=lambda _, j: (
                    dot(self.valves[r, j], b.valve) + dot(self.disturbances[r, j], upset)
                    <= self.margins[r, j] + b.excess
                ),
            )
            _stage(b, b.excess)

        m.reactor = adc.OptimalValue(range(count), rule=control)
        m.cost = pyo.Objective(expr=-sum(b.expr for b in m.reactor.values()))
        return m

    def peer(self, seconds: float) -> float:
        """The least excess is convex in the disturbances, so the worst are at a corner."""
        corners = np.array(list(itertools.product((-1, 1), repeat=self.disturbances.shape[2])))
        total = 0.0
        for valves, effects, margins in zip(
            self.valves, self.disturbances, self.margins, strict=True
        ):
            rows = np.c_[valves, -np.ones(len(valves))]
            cost = np.eye(rows.shape[1])[-1]
            total -= max(
                linprog(cost, rows, margins - effects @ each, bounds=(None, None)).fun
                for each in corners
            )
        return total


def reactors(count: int, sources: int, seed: int) -> Reactors:
    random = np.random.default_rng(seed)
    half = random.normal(size=(count, 7, 2))
    valves = np.concatenate([half, -half * random.uniform(0.5, 2, (count, 7, 1))], axis=1)
    effects = random.normal(0, 0.5, (count, 14, sources))
    return Reactors(valves, effects, random.uniform(0.5, 2.5, (count, 14)))


@dataclass(frozen=True)
class Blackout:
    """The lines of a grid whose loss leaves the most demand unmet, under DC power flow."""

    lines: np.ndarray
    admittances: np.ndarray
    ratings: np.ndarray
    net_demands: np.ndarray  # negative at a plant
    lost: int

    def _bounds(self) -> list[tuple[float, float]]:
        """Of what each bus takes."""
        return [(min(each, 0.0), max(each, 0.0)) for each in self.net_demands.tolist()]

    def model(self):
        m = pyo.ConcreteModel()
        lines = range(len(self.lines))
        buses = range(len(self.net_demands))
        m.cut = pyo.Var(lines, within=pyo.Binary)
        m.few = pyo.Constraint(expr=sum(m.cut.values()) <= self.lost)
        m.operator = b = adc.OptimalValue()
        b.taken = pyo.Var(buses, bounds=dict(enumerate(self._bounds())))
        b.phase = pyo.Var(buses, bounds=(-1, 1))
        b.flow = pyo.Var(lines, bounds=lambda _, a: (-self.ratings[a], self.ratings[a]))
        b.laws = pyo.ConstraintList()
        for a, (tail, head) in enumerate(self.lines.tolist()):
            drop = self.admittances[a] * (b.phase[tail] - b.phase[head])
            b.laws.add(b.flow[a] == (1 - m.cut[a]) * drop)
        for n, row in enumerate(incidence(self.lines).toarray()):
            b.laws.add(sum(row[a] * b.flow[a] for a in row.nonzero()[0]) + b.taken[n] == 0)
        _stage(b, dot(-1.0 * (self.net_demands > 0), b.taken))
        m.cost = pyo.Objective(expr=-b.expr)
        return m

    def peer(self, seconds: float) -> float:
        """One LP for each set of lines."""
        nodes = incidence(self.lines).toarray()
        buses, lines = nodes.shape
        cost = np.r_[-1.0 * (self.net_demands > 0), np.zeros(buses + lines)]
        bounds = self._bounds() + [(-1, 1)] * buses + [(-each, each) for each in self.ratings]
        served = []
        for count in range(self.lost + 1):
            for cut in itertools.combinations(range(lines), count):
                drops = nodes.T * (self.admittances * ~np.isin(range(lines), cut))[:, None]
                rows = np.block(
                    [
                        [np.eye(buses), np.zeros((buses, buses)), nodes],
                        [np.zeros((lines, buses)), drops, -np.eye(lines)],
                    ]
                )
                served.append(-linprog(cost, None, None, rows, np.zeros(len(rows)), bounds).fun)
        return min(served)


def blackout(buses: int, lost: int, seed: int) -> Blackout:
    random = np.random.default_rng(seed)
    lines = np.array([(n, (n + step) % buses) for n in range(buses) for step in (1, 3)])
    demands = random.uniform(20, 60, buses).round()
    demands[::4] *= -4.5
    ratings = random.uniform(45, 90, len(lines)).round()
    return Blackout(lines, random.uniform(300, 900, len(lines)).round(), ratings, demands, lost)


@dataclass(frozen=True)
class Cargo:
    """Choose crates with normal weights, so that the load very likely fits."""

    values: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    capacity: float

    def model(self):
        m = pyo.ConcreteModel()
        m.taken = pyo.Var(range(len(self.values)), within=pyo.Binary)
        load = adc.Normal(self.means, self.variances, m.taken)
        m.fits = adc.Probability(loss=load, threshold=self.capacity)
        m.safe = pyo.Constraint(expr=m.fits.expr >= RELIABILITY)
        m.cost = pyo.Objective(expr=-dot(self.values, m.taken))
        return m

    def peer(self, seconds: float) -> float:
        """Dynamic programming over the whole sums of the means and of the variances."""
        score = NormalDist().inv_cdf(RELIABILITY)
        best = np.full((int(self.capacity) + 1, int((self.capacity / score) ** 2) + 1), -np.inf)
        best[0, 0] = 0.0
        for value, mean, variance in zip(self.values, self.means, self.variances, strict=True):
            best[mean:, variance:] = np.maximum(
                best[mean:, variance:], best[:-mean, :-variance] + value
            )
        means, variances = np.indices(best.shape)
        return -float(best[means + score * np.sqrt(variances) <= self.capacity].max())


def cargo(count: int, seed: int) -> Cargo:
    random = np.random.default_rng(seed)
    means = random.integers(2, 30, count)
    values = means + random.integers(0, 10, count)
    return Cargo(values * 1.0, means, random.integers(1, 60, count), 120.0)
