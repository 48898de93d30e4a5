"""Models from hospitals, telecom and water, each beside the method that an expert would write."""

from __future__ import annotations

import itertools
import time
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import pyomo_adc as adc

SALARY, POOL_SALARY, AGENCY_FEE, DIVERSION = 10.0, 12.5, 24.0, 9.0
PATIENTS_PER_NURSE = 4
TIGHT = 1e-4  # the relative gap at which the peers stop


def _highs(model: pyo.ConcreteModel, seconds: float) -> tuple[float, float]:
    """The lower and the upper bound. The best point is loaded, if there is one."""
    solver = pyo.SolverFactory("highs")
    results = solver.solve(model, timelimit=max(seconds, 0.01), load_solutions=False)
    lower, upper = results.problem.lower_bound, results.problem.upper_bound
    if len(results.solution):
        results.solver.status = pyo.SolverStatus.ok  # or Pyomo warns after a time limit
        model.solutions.load_from(results)
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


@dataclass(frozen=True)
class Nurses:
    """Staff wards and float pools. Each day, place whole nurses or divert patients."""

    census: np.ndarray  # by day and ward
    skills: list[tuple[int, int]]  # which pool may work on which ward
    pools: int
    agency: int  # the most agency nurses on one day

    def model(self) -> pyo.ConcreteModel:
        days, wards = map(range, self.census.shape)
        m = pyo.ConcreteModel()
        m.core = pyo.Var(wards, within=pyo.NonNegativeIntegers, bounds=(2, 15))
        m.pool = pyo.Var(range(self.pools), within=pyo.NonNegativeIntegers, bounds=(0, 10))

        @m.OptimalValue(days)
        def day(b: pyo.Block, d: int) -> None:
            b.sent = pyo.Var(self.skills, within=pyo.NonNegativeIntegers)
            b.hired = pyo.Var(wards, within=pyo.NonNegativeIntegers)
            b.diverted = pyo.Var(wards, within=pyo.NonNegativeReals)
            b.agency = pyo.Constraint(expr=sum(b.hired.values()) <= self.agency)
            b.rules = pyo.ConstraintList()
            for p in m.pool:
                b.rules.add(sum(b.sent[q, w] for q, w in self.skills if q == p) <= m.pool[p])
            for w in wards:
                nurses = m.core[w] + b.hired[w] + sum(b.sent[p, v] for p, v in b.sent if v == w)
                b.rules.add(PATIENTS_PER_NURSE * nurses + b.diverted[w] >= self.census[d, w])
            b.cost = pyo.Objective(
                expr=AGENCY_FEE * sum(b.hired.values()) + DIVERSION * sum(b.diverted.values())
            )

        salaries = SALARY * sum(m.core.values()) + POOL_SALARY * sum(m.pool.values())
        m.cost = pyo.Objective(expr=salaries + sum(b.expr for b in m.day.values()) / len(days))
        return m

    def peer(self, seconds: float) -> float:
        """The extensive form."""
        days, wards = map(range, self.census.shape)
        m = pyo.ConcreteModel()
        m.core = pyo.Var(wards, within=pyo.Integers, bounds=(2, 15))
        m.pool = pyo.Var(range(self.pools), within=pyo.Integers, bounds=(0, 10))
        m.sent = pyo.Var(days, self.skills, within=pyo.NonNegativeIntegers)
        m.hired = pyo.Var(days, wards, within=pyo.NonNegativeIntegers)
        m.diverted = pyo.Var(days, wards, within=pyo.NonNegativeReals)
        m.rules = pyo.ConstraintList()
        for d in days:
            m.rules.add(sum(m.hired[d, w] for w in wards) <= self.agency)
            for p in m.pool:
                m.rules.add(sum(m.sent[d, q, w] for q, w in self.skills if q == p) <= m.pool[p])
            for w in wards:
                floats = sum(m.sent[d, p, v] for p, v in self.skills if v == w)
                served = PATIENTS_PER_NURSE * (m.core[w] + m.hired[d, w] + floats)
                m.rules.add(served + m.diverted[d, w] >= self.census[d, w])
        salaries = SALARY * sum(m.core.values()) + POOL_SALARY * sum(m.pool.values())
        daily = AGENCY_FEE * sum(m.hired.values()) + DIVERSION * sum(m.diverted.values())
        m.cost = pyo.Objective(expr=salaries + daily / len(days))
        return _highs(m, seconds)[1]


def nurses(wards: int, days: int, seed: int) -> Nurses:
    rng = np.random.default_rng(seed)
    census = rng.poisson(rng.uniform(16, 36, wards) * rng.lognormal(0, 0.12, (days, 1)))
    pools = wards // 3
    skills = [(p, (3 * p + k) % wards) for p in range(pools) for k in range(4)]
    return Nurses(census, skills, pools, agency=wards // 3)


@dataclass(frozen=True)
class Backbone:
    """Armour fibre links, so that the worst cut of some others loses the least traffic."""

    links: list[tuple[int, int]]
    capacity: np.ndarray
    demand: np.ndarray  # by data centre and node; data centre c stands at node c
    armoured: int
    cuts: int

    def _route(self, b: pyo.Block, down: list) -> pyo.Expression:
        """Write the operator's flows on a block, and return the traffic that is lost."""
        centres, nodes = map(range, self.demand.shape)
        links = range(len(self.links))
        b.flow = pyo.Var(centres, links, [1, -1], within=pyo.NonNegativeReals)
        b.lost = pyo.Var(centres, nodes, within=pyo.NonNegativeReals)
        b.rules = pyo.ConstraintList()
        for e in links:
            load = sum(b.flow[c, e, way] for c in centres for way in (1, -1))
            b.rules.add(load <= self.capacity[e] * (1 - down[e]))
        for c, n in itertools.permutations(nodes, 2):
            if c in centres:
                arrives = sum(
                    (1 if ends[1] == n else -1) * (b.flow[c, e, 1] - b.flow[c, e, -1])
                    for e, ends in enumerate(self.links)
                    if n in ends
                )
                b.rules.add(arrives + b.lost[c, n] >= self.demand[c, n])
        return sum(b.lost.values())

    def model(self) -> pyo.ConcreteModel:
        links = range(len(self.links))
        m = pyo.ConcreteModel()
        m.armour = pyo.Var(links, within=pyo.Binary)
        m.budget = pyo.Constraint(expr=sum(m.armour.values()) <= self.armoured)
        m.attacker = a = adc.OptimalValue()
        a.cut = pyo.Var(links, within=pyo.Binary)
        a.budget = pyo.Constraint(expr=sum(a.cut.values()) <= self.cuts)
        a.exposed = pyo.Constraint(links, rule=lambda _, e: a.cut[e] <= 1 - m.armour[e])
        a.operator = adc.OptimalValue()
        a.operator.loss = pyo.Objective(expr=self._route(a.operator, list(a.cut.values())))
        a.harm = pyo.Objective(expr=a.operator.expr, sense=pyo.maximize)
        m.loss = pyo.Objective(expr=a.expr)
        return m

    def _attacker(self) -> pyo.ConcreteModel:
        """The operator's dual, whose prices lie between 0 and 1, with the cuts as binaries."""
        centres, nodes = map(range, self.demand.shape)
        links = range(len(self.links))
        a = pyo.ConcreteModel()
        a.cut = pyo.Var(links, within=pyo.Binary)
        a.price = pyo.Var(centres, nodes, bounds=lambda _, c, n: (0, int(c != n)))
        a.rent = pyo.Var(links, bounds=(0, 1))
        a.rules = pyo.ConstraintList()
        a.rules.add(sum(a.cut.values()) <= self.cuts)
        for c, (e, ends) in itertools.product(centres, enumerate(self.links)):
            for i, j in (ends, ends[::-1]):
                a.rules.add(a.price[c, j] - a.price[c, i] <= a.rent[e] + a.cut[e])
        worth = sum(self.demand[key] * price for key, price in a.price.items())
        rents = sum(self.capacity[e] * a.rent[e] for e in links)
        a.harm = pyo.Objective(expr=worth - rents, sense=pyo.maximize)
        return a

    def peer(self, seconds: float) -> float:
        """Column-and-constraint generation."""
        end = time.perf_counter() + seconds
        links = range(len(self.links))
        attacker = self._attacker()
        m = pyo.ConcreteModel()
        m.armour = pyo.Var(links, within=pyo.Binary, initialize=0)
        m.budget = pyo.Constraint(expr=sum(m.armour.values()) <= self.armoured)
        m.worst = pyo.Var(bounds=(0, None))
        m.loss = pyo.Objective(expr=m.worst)
        m.attacks = pyo.Block(pyo.NonNegativeIntegers, dense=False)
        lower, upper = 0.0, np.inf
        while time.perf_counter() < end:
            for e in links:
                attacker.cut[e].setub(1 - round(m.armour[e].value))
            upper = min(upper, _highs(attacker, end - time.perf_counter())[1])
            if upper - lower <= TIGHT * max(upper, 1) or time.perf_counter() >= end:
                break
            b = m.attacks[len(m.attacks)]
            down = [1 - m.armour[e] if attacker.cut[e].value > 0.5 else 0 for e in links]
            b.counts = pyo.Constraint(expr=m.worst >= self._route(b, down))
            lower = _highs(m, end - time.perf_counter())[0]
        return upper


def backbone(nodes: int, armoured: int, cuts: int, seed: int) -> Backbone:
    """A ring around the map's middle, and a link from each node to its three nearest."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(-1, 1, (nodes, 2))
    ring = np.argsort(np.arctan2(*places.T)).tolist()
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1)[:, 1:4].tolist()
    pairs = [*itertools.pairwise(ring + ring[:1])]
    pairs += [(i, j) for i in range(nodes) for j in nearest[i]]
    links = sorted({(min(pair), max(pair)) for pair in pairs})
    demand = rng.integers(2, 12, (3, nodes)).astype(float)
    np.fill_diagonal(demand, 0)
    return Backbone(links, rng.choice([40.0, 100.0], len(links)), demand, armoured, cuts)


HIGHEST_FEE = 60.0
CANAL_COST = 8.0


@dataclass(frozen=True)
class Irrigation:
    """Set a canal's price and each aquifer's fee, for the most income within the safe yields.

    Each farm then chooses its crops, and where their water comes from.
    """

    margin: np.ndarray  # per hectare, by farm and crop
    thirst: np.ndarray  # water per hectare, by farm and crop
    most: np.ndarray  # hectares, by farm and crop
    land: np.ndarray
    lift: np.ndarray  # each farm's cost of pumping
    turnout: np.ndarray  # the most that each farm can take from the canal
    aquifer: np.ndarray  # under each farm
    safe_yield: np.ndarray

    def model(self) -> pyo.ConcreteModel:
        farms, crops = map(range, self.margin.shape)
        m = pyo.ConcreteModel()
        m.price = pyo.Var(bounds=(0, HIGHEST_FEE))
        m.fee = pyo.Var(range(len(self.safe_yield)), bounds=(0, HIGHEST_FEE))

        @m.OptimalValue(farms, expose=True)
        def farm(b: pyo.Block, f: int) -> None:
            b.area = pyo.Var(crops, bounds=lambda _, c: (0, self.most[f, c]))
            b.canal = pyo.Var(bounds=(0, self.turnout[f]))
            b.pumped = pyo.Var(within=pyo.NonNegativeReals)
            b.land = pyo.Constraint(expr=sum(b.area.values()) <= self.land[f])
            need = sum(self.thirst[f, c] * b.area[c] for c in crops)
            b.water = pyo.Constraint(expr=need <= b.canal + b.pumped)
            b.bill = pyo.Expression(expr=m.price * b.canal + m.fee[self.aquifer[f]] * b.pumped)
            sales = sum(self.margin[f, c] * b.area[c] for c in crops)
            b.profit = pyo.Objective(
                expr=sales - self.lift[f] * b.pumped - b.bill, sense=pyo.maximize
            )

        @m.Constraint(m.fee.index_set())
        def safe(_: pyo.Block, a: int) -> pyo.Expression:
            pumped = sum(m.farm[f].pumped for f in farms if self.aquifer[f] == a)
            return pumped <= self.safe_yield[a]

        m.deficit = pyo.Objective(expr=sum(CANAL_COST * b.canal - b.bill for b in m.farm.values()))
        return m

    def peer(self, seconds: float) -> float:
        """KKT conditions with big-Ms from the data, and the farms' bills by strong duality."""
        farms, crops = map(range, self.margin.shape)
        m = pyo.ConcreteModel()
        m.price = pyo.Var(bounds=(0, HIGHEST_FEE))
        m.fee = pyo.Var(range(len(self.safe_yield)), bounds=(0, HIGHEST_FEE))
        m.area = pyo.Var(farms, crops, bounds=(0, None))
        m.canal, m.pumped = (pyo.Var(farms, bounds=(0, None)) for _ in range(2))
        m.rent, m.worth, m.premium = (pyo.Var(farms, bounds=(0, None)) for _ in range(3))
        m.quota = pyo.Var(farms, crops, bounds=(0, None))
        m.tight = pyo.VarList(domain=pyo.Binary)
        m.rules = pyo.ConstraintList()

        def complements(
            slack: pyo.Expression, room: float, dual: pyo.Expression, top: float
        ) -> None:
            tight = m.tight.add()
            for rule in (slack >= 0, dual >= 0, slack <= room * (1 - tight), dual <= top * tight):
                m.rules.add(rule)

        deficit = 0
        for f in farms:
            dear, best = HIGHEST_FEE + self.lift[f], self.margin[f].max()
            area = [m.area[f, c] for c in crops]
            canal, pumped, worth, turnout = m.canal[f], m.pumped[f], m.worth[f], self.turnout[f]
            m.rules.add(self.thirst[f] @ area == canal + pumped)
            complements(self.land[f] - sum(area), self.land[f], m.rent[f], best)
            complements(turnout - canal, turnout, m.premium[f], dear)
            complements(canal, turnout, m.price + m.premium[f] - worth, HIGHEST_FEE)
            well = self.lift[f] + m.fee[self.aquifer[f]]
            complements(pumped, self.land[f] * self.thirst[f].max(), well - worth, dear)
            for c, most in enumerate(self.most[f]):
                complements(most - area[c], most, m.quota[f, c], self.margin[f, c])
                reduced = m.rent[f] + m.quota[f, c] + self.thirst[f, c] * worth - self.margin[f, c]
                complements(area[c], most, reduced, best + self.thirst[f, c] * dear)
            profit = self.land[f] * m.rent[f] + turnout * m.premium[f]
            profit += sum(self.most[f, c] * m.quota[f, c] for c in crops)
            bill = self.margin[f] @ area - self.lift[f] * pumped - profit
            deficit += CANAL_COST * canal - bill
        for a, limit in enumerate(self.safe_yield):
            m.rules.add(sum(m.pumped[f] for f in farms if self.aquifer[f] == a) <= limit)
        m.deficit = pyo.Objective(expr=deficit)
        return _highs(m, seconds)[1]


def irrigation(farms: int, aquifers: int, seed: int) -> Irrigation:
    rng = np.random.default_rng(seed)
    land = rng.uniform(20, 120, farms)
    margin = rng.uniform(0.75, 1.25, (farms, 4)) * [60, 150, 260, 420]
    thirst = rng.uniform(0.85, 1.15, (farms, 4)) * [1, 4, 6, 9]
    most = land[:, None] * rng.uniform(0.2, 0.6, (farms, 4))
    aquifer = np.arange(farms) % aquifers
    lift, turnout = rng.uniform(3, 15, farms), land * rng.uniform(0.5, 3, farms)
    safe_yield = np.bincount(aquifer, land) * rng.uniform(0.8, 2, aquifers)
    return Irrigation(margin, thirst, most, land, lift, turnout, aquifer, safe_yield)
