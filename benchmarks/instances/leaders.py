"""Bilevel programs with few leader's variables, each with the script that a user would write.

All are minimised. In each model `u` holds the leader's variables, and `cost(u)` gives its objective
by a route that shares no code with the package.
"""

from __future__ import annotations

import itertools
import time
from dataclasses import dataclass

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

import pyomo_adc as adc

from .followers import dot
from .networks import grid, incidence

SLOTS = 12  # of two hours each
BANDS = 4  # of consecutive slots that share a price
PRICES = (5.0, 40.0)  # in cents for one kWh
HALVINGS = 40  # of a bisection, which leave 1e-12 of its range
UNIT_COSTS = (0.0, 6.0)
HIGHEST_BID = 120.0
BLACKOUT = 300.0  # the price of demand that is not met
RAMP = 0.2  # the share of its size by which a plant's output may change in an hour
BIDS = 24  # that the peer tries along one variable
HIGHEST_TOLL = 15.0
WEIGHTS = (1e-3, 2.0)


def _descend(cost, start, bounds, **options) -> float:
    """L-BFGS-B, from the model's own start."""
    return optimize.minimize(cost, start, bounds=[bounds] * len(start), **options).fun


@dataclass(frozen=True)
class Heating:
    """A supplier prices four bands of the day. Households move their heat pumps' hours, or burn
    gas, and the supplier's own cost in each slot is quadratic in the load."""

    habits: np.ndarray  # kWh by household and slot
    stiffness: np.ndarray  # of the square of a departure from the habit
    pumps: np.ndarray  # the most kWh in a slot
    gas: np.ndarray  # its price for each household
    wholesale: np.ndarray  # by slot

    def model(self):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(range(BANDS), bounds=PRICES, initialize=np.mean(PRICES))
        prices = [m.u[t * BANDS // SLOTS] for t in range(SLOTS)]

        @m.OptimalValue(range(len(self.habits)), expose=True)
        def home(b, i):
            habit = self.habits[i].tolist()
            b.power = pyo.Var(range(SLOTS), bounds=(0, self.pumps[i]))
            b.gas = pyo.Var(bounds=(0, None))
            b.warm = pyo.Constraint(expr=sum(b.power.values()) + b.gas == sum(habit))
            bill = sum(prices[t] * x for t, x in b.power.items()) + self.gas[i] * b.gas
            moved = sum((x - habit[t]) ** 2 for t, x in b.power.items())
            b.cost = pyo.Objective(expr=bill + self.stiffness[i] / 2 * moved)

        loads = [sum(m.home[:].power[t]) / len(m.home) for t in range(SLOTS)]
        m.cost = pyo.Objective(expr=self._loss(prices, loads))
        return m

    def _loss(self, prices, loads):
        """For each household."""
        slots = zip(self.wholesale.tolist(), prices, loads, strict=True)
        return sum((base + 2 * load - price) * load for base, price, load in slots)

    def cost(self, u) -> float:
        """Bisect each household's value of heat, which is at most its price of gas."""
        prices = np.repeat(u, SLOTS // BANDS)
        needs = self.habits.sum(axis=1)
        low, high = np.zeros(len(needs)), self.gas
        for _ in range(HALVINGS):
            worth = (low + high) / 2
            wanted = self.habits + (worth[:, None] - prices) / self.stiffness[:, None]
            power = np.clip(wanted, 0, self.pumps[:, None])
            is_short = power.sum(axis=1) < needs
            low, high = np.where(is_short, worth, low), np.where(is_short, high, worth)
        return self._loss(prices, power.mean(axis=0))

    def peer(self, seconds: float) -> float:
        return _descend(self.cost, np.full(BANDS, np.mean(PRICES)), PRICES, options={"eps": 1e-5})


def heating(households: int, seed: int) -> Heating:
    random = np.random.default_rng(seed)
    day = np.array([3, 3, 4, 9, 8, 5, 4, 5, 9, 10, 8, 4]) / 5
    habits = day * random.gamma(6, 1 / 6, (households, SLOTS))
    pumps = habits.max(axis=1) * random.uniform(1, 1.3, households)
    stiffness = random.uniform(3, 15, households)
    gas = random.uniform(16, 32, households)
    return Heating(habits, stiffness, pumps, gas, 6 * day + random.uniform(2, 6, SLOTS))


@dataclass(frozen=True)
class Workshop:
    """Learn the unit costs of products from noisy records of what a workshop chose to make, in
    weeks with different prices and machine hours."""

    usage: np.ndarray  # by machine and product
    hours: np.ndarray  # by week and machine
    prices: np.ndarray  # by week and product
    made: np.ndarray

    def model(self):
        weeks, products = self.prices.shape
        m = pyo.ConcreteModel()
        m.u = pyo.Var(range(products), bounds=UNIT_COSTS, initialize=np.mean(UNIT_COSTS))

        @m.OptimalValue(range(weeks), expose=True)
        def week(b, w):
            b.made = pyo.Var(range(products), bounds=(0, None))
            b.hours = pyo.Constraint(
                range(len(self.usage)),
                rule=lambda _, i: dot(self.usage[i], b.made) <= self.hours[w, i],
            )
            costs = sum(m.u[j] * x + x**2 / 2 for j, x in b.made.items())
            b.profit = pyo.Objective(expr=dot(self.prices[w], b.made) - costs, sense=pyo.maximize)

        misses = (x - self.made[w, j] for w, b in m.week.items() for j, x in b.made.items())
        m.cost = pyo.Objective(expr=sum(miss**2 for miss in misses) / weeks)
        return m

    def plans(self, u) -> np.ndarray:
        """Each is a projection on a polyhedron, by Lawson and Hanson's least distance method."""
        rows = np.r_[self.usage, -np.eye(len(u))]
        last = np.eye(len(u) + 1)[-1]
        plans = self.prices - u
        for plan, hours in zip(plans, self.hours, strict=True):
            matrix = np.c_[-rows, rows @ plan - np.r_[hours, np.zeros(len(u))]].T
            residual = matrix @ optimize.nnls(matrix, last)[0] - last
            plan -= residual[:-1] / residual[-1]
        return plans

    def _misses(self, u) -> np.ndarray:
        return (self.plans(u) - self.made).ravel() / np.sqrt(len(self.made))

    def cost(self, u) -> float:
        return np.sum(self._misses(u) ** 2)

    def peer(self, seconds: float) -> float:
        start = np.full(self.prices.shape[1], np.mean(UNIT_COSTS))
        return 2 * optimize.least_squares(self._misses, start, bounds=UNIT_COSTS).cost


def workshop(weeks: int, seed: int, products: int = 10, machines: int = 4) -> Workshop:
    random = np.random.default_rng(seed)
    usage = random.integers(0, 4, (machines, products)) * 1.0
    hours = usage.sum(axis=1) * random.uniform(0.8, 3, (weeks, machines))
    prices = random.uniform(2, 8, (weeks, products))
    noise = random.normal(0, 0.2, prices.shape)
    plans = Workshop(usage, hours, prices, noise).plans(random.uniform(1, 5, products))
    return Workshop(usage, hours, prices, plans + noise)


@dataclass(frozen=True)
class Auction:
    """A firm bids for each hour of its plants, which are the first few, and earns the price at
    each one's bus. The market clears under DC power flow and limits on ramping."""

    lines: np.ndarray
    admittances: np.ndarray
    ratings: np.ndarray
    sites: np.ndarray  # each plant's bus
    sizes: np.ndarray
    costs: np.ndarray
    demands: np.ndarray  # by hour and bus
    owned: int

    def _own(self) -> list[tuple[int, int]]:
        """The hour and the plant of each bid."""
        return list(itertools.product(range(len(self.demands)), range(self.owned)))

    def _honest(self) -> np.ndarray:
        return np.tile(self.costs[: self.owned], len(self.demands))

    def model(self):
        hours, buses = map(range, self.demands.shape)
        plants = range(len(self.sites))
        nodes = incidence(self.lines).toarray()
        m = pyo.ConcreteModel()
        m.u = pyo.Var(
            self._own(),
            bounds=lambda _, t, k: (self.costs[k], HIGHEST_BID),
            initialize=lambda _, t, k: self.costs[k],
        )
        m.market = b = adc.OptimalValue(expose=True)
        b.output = pyo.Var(hours, plants, bounds=lambda _, t, k: (0, self.sizes[k]))
        b.unmet = pyo.Var(hours, buses, bounds=(0, None))
        b.phase = pyo.Var(hours, buses, bounds=lambda _, t, n: (None, None) if n else (0, 0))

        def flow(t, a):
            tail, head = self.lines[a].tolist()
            return self.admittances[a] * (b.phase[t, tail] - b.phase[t, head])

        @b.Constraint(hours, buses)
        def balance(b, t, n):
            made = sum(b.output[t, k] for k in np.flatnonzero(self.sites == n))
            sent = sum(nodes[n, a] * flow(t, a) for a in nodes[n].nonzero()[0])
            return made + b.unmet[t, n] - sent == self.demands[t, n]

        @b.Constraint(hours, range(len(self.lines)))
        def rating(b, t, a):
            return -self.ratings[a], flow(t, a), self.ratings[a]

        @b.Constraint(hours[1:], plants)
        def ramp(b, t, k):
            return -RAMP * self.sizes[k], b.output[t, k] - b.output[t - 1, k], RAMP * self.sizes[k]

        offers = sum(
            (m.u[t, k] if k < self.owned else self.costs[k]) * x for (t, k), x in b.output.items()
        )
        b.cost = pyo.Objective(expr=offers + BLACKOUT * sum(b.unmet.values()))
        losses = (
            (self.costs[k] - adc.dual(b.balance[t, self.sites[k]])) * b.output[t, k] for t, k in m.u
        )
        m.cost = pyo.Objective(expr=sum(losses))
        return m

    def _market(self) -> highspy.Highs:
        """Its columns are all outputs, unmet demands and phases. Its first rows are balances."""
        hours, buses = self.demands.shape
        nodes = incidence(self.lines)
        flows = sparse.diags(self.admittances) @ nodes.T.tocsc()[:, 1:]
        blocks = [
            [np.eye(buses)[:, self.sites], sparse.eye(buses), -nodes @ flows],
            [None, None, flows],
        ]
        each = sparse.eye(hours)
        blocks = [[part if part is None else sparse.kron(each, part) for part in r] for r in blocks]
        ramps = sparse.kron(np.diff(np.eye(hours), axis=0), sparse.eye(len(self.sites)))
        rows = sparse.bmat([*blocks, [ramps, None, None]], format="csr")
        limits = np.r_[np.tile(self.ratings, hours), np.tile(RAMP * self.sizes, hours - 1)]
        counts = hours * len(self.sites), hours * buses, hours * (buses - 1)
        upper = np.r_[np.tile(self.sizes, hours), np.full(sum(counts[1:]), np.inf)]
        costs = np.r_[np.tile(self.costs, hours), np.repeat([BLACKOUT, 0], counts[1:])]
        highs = highspy.Highs()
        highs.silent()
        highs.addVars(len(costs), np.repeat([0, 0, -np.inf], counts), upper)
        highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
        sides = (np.r_[self.demands.ravel(), sign * limits] for sign in (-1, 1))
        highs.addRows(rows.shape[0], *sides, rows.nnz, rows.indptr, rows.indices, rows.data)
        return highs

    def cost(self, u, highs: highspy.Highs | None = None) -> float:
        """With ties broken as HiGHS likes."""
        highs = highs or self._market()
        hour, plant = np.transpose(self._own())
        columns = hour * len(self.sites) + plant
        highs.changeColsCost(len(u), columns, u)
        highs.run()
        solution = highs.getSolution()
        prices = np.take(solution.row_dual, hour * self.demands.shape[1] + self.sites[plant])
        return (self.costs[plant] - prices) @ np.take(solution.col_value, columns)

    def peer(self, seconds: float) -> float:
        """Hot-started LPs along one bid at a time, on a grid and then near the best. It starts
        from honest bids and from the highest, and stops when a sweep gains under 0.01%."""
        end = time.perf_counter() + seconds
        highs = self._market()
        honest = self._honest()
        found = []
        for u in (honest.copy(), np.full(len(honest), HIGHEST_BID)):
            best, before = self.cost(u, highs), np.inf
            while best < before - 1e-4 * abs(best) and time.perf_counter() < end:
                before = best
                for j, width in itertools.product(range(len(u)), (HIGHEST_BID, 4.0)):
                    ends = np.clip([u[j] - width, u[j] + width], honest[j], HIGHEST_BID)
                    for bid in np.linspace(*ends, BIDS):
                        trial = np.where(np.arange(len(u)) == j, bid, u)
                        if (value := self.cost(trial, highs)) < best:
                            best, u = value, trial
            found.append(best)
        return min(found)


def auction(side: int, hours: int, seed: int, owned: int = 3) -> Auction:
    """The buses form a square, with a plant at every fourth on average."""
    random = np.random.default_rng(seed)
    lines = np.array([arc for arc in grid(side, side) if arc[0] < arc[1]])
    sites = random.permutation(side**2)[: side**2 // 4]
    sizes = random.uniform(80, 200, len(sites))
    costs = random.uniform(15, 90, len(sites))
    sizes[:owned], costs[:owned] = 250, random.uniform(15, 30, owned)
    demands = np.outer(np.linspace(1, 0.6, hours)[::-1], random.uniform(10, 40, side**2))
    admittances = random.uniform(5, 20, len(lines))
    ratings = random.uniform(60, 140, len(lines))
    return Auction(lines, admittances, ratings, sites, sizes, costs, demands, owned)


@dataclass(frozen=True)
class Congestion:
    """Toll some roads for the least total time on all. Drivers settle in Wardrop's equilibrium,
    and a road's time grows with the fourth power of its traffic."""

    roads: np.ndarray  # by road and route, 1 if the route takes it
    trips: np.ndarray  # by trip and route, 1 if the route serves it
    drivers: np.ndarray  # by trip
    times: np.ndarray  # of an empty road
    widths: np.ndarray  # the traffic that doubles that time
    tolled: np.ndarray

    def model(self):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(self.tolled.tolist(), bounds=(0, HIGHEST_TOLL), initialize=0)
        m.traffic = b = adc.OptimalValue(expose=True)
        b.route = pyo.Var(range(self.roads.shape[1]), bounds=(0, None))
        b.road = pyo.Var(range(len(self.roads)), bounds=(0, None))
        b.sums = pyo.ConstraintList()
        for row, total in zip(self.roads, b.road.values(), strict=True):
            b.sums.add(dot(row, b.route) == total)
        for row, total in zip(self.trips, self.drivers.tolist(), strict=True):
            b.sums.add(dot(row, b.route) == total)
        free = dot(self.times, b.road)
        jams = sum(self.times[a] / self.widths[a] ** 4 * x**5 for a, x in b.road.items())
        b.potential = pyo.Objective(expr=free + jams / 5 + sum(m.u[a] * b.road[a] for a in m.u))
        m.cost = pyo.Objective(expr=free + jams)
        return m

    def _routes(self, u, start) -> np.ndarray:
        """The equilibrium, by SLSQP on Beckmann's potential."""
        free = self.times + np.bincount(self.tolled, u, len(self.times))

        def potential(routes):
            traffic = self.roads @ routes
            delays = self.times * (traffic / self.widths) ** 4
            return (free + delays / 5) @ traffic, (free + delays) @ self.roads

        served = optimize.LinearConstraint(self.trips, self.drivers, self.drivers)
        settings = {"method": "SLSQP", "jac": True, "options": {"ftol": 1e-10, "maxiter": 500}}
        bounds = optimize.Bounds(0, np.inf)
        return optimize.minimize(potential, start, bounds=bounds, constraints=served, **settings).x

    def _total(self, u, routes):
        """The total time, and its gradient by one adjoint system. It overwrites `routes`."""
        routes[:] = self._routes(u, routes)
        traffic = self.roads @ routes
        jams = (traffic / self.widths) ** 4
        roads, trips = self.roads[:, routes > 1e-7], self.trips[:, routes > 1e-7]
        hessian = roads.T * (4 * self.times * traffic**3 / self.widths**4) @ roads
        system = np.block([[hessian, trips.T], [trips, np.zeros((len(trips), len(trips)))]])
        side = np.r_[self.times * (1 + 5 * jams) @ roads, np.zeros(len(trips))]
        adjoint = np.linalg.lstsq(system, side, rcond=None)[0][: roads.shape[1]]
        return self.times * (1 + jams) @ traffic, -roads[self.tolled] @ adjoint

    def _even(self) -> np.ndarray:
        return self.drivers / self.trips.sum(axis=1) @ self.trips

    def cost(self, u) -> float:
        return self._total(u, self._even())[0]

    def peer(self, seconds: float) -> float:
        start = np.zeros(len(self.tolled))
        return _descend(self._total, start, (0, HIGHEST_TOLL), args=(self._even(),), jac=True)


def congestion(side: int, trips: int, seed: int, tolled: int = 8) -> Congestion:
    """Each trip crosses two blocks by two of a square town, by any of six routes."""
    random = np.random.default_rng(seed)
    arcs = [tuple(arc) for arc in grid(side, side).tolist()]
    turns = sorted(set(itertools.permutations((0, 0, 1, 1))))
    roads = np.zeros((len(arcs), trips * len(turns)))
    for trip in range(trips):
        corner = random.integers(side - 2, size=2)
        is_reversed = random.integers(2, size=2)
        origin = (corner + 2 * is_reversed) @ (side, 1)
        steps = (1 - 2 * is_reversed) * (side, 1)
        for route, turn in enumerate(turns, trip * len(turns)):
            nodes = np.cumsum([origin, *steps[list(turn)]]).tolist()
            roads[[arcs.index(arc) for arc in itertools.pairwise(nodes)], route] = 1
    roads = roads[roads.any(axis=1)]
    serves = np.repeat(np.eye(trips), len(turns), axis=1)
    times, widths = random.uniform(1, 6, len(roads)), random.uniform(2, 6, len(roads))
    crowded = np.argsort(-roads.sum(axis=1) / widths)[:tolled]
    return Congestion(roads, serves, random.uniform(1, 5, trips), times, widths, crowded)


@dataclass(frozen=True)
class Validation:
    """Give each group of features its own weight in a lasso, for the least error by
    cross-validation."""

    features: np.ndarray
    targets: np.ndarray
    groups: np.ndarray  # by feature
    folds: np.ndarray  # by sample

    def _moments(self, rows):
        """`G`, `g` and `c` of the mean squared error `w'Gw - 2g'w + c` on these samples."""
        x, y = self.features[rows], self.targets[rows]
        return x.T @ x / len(y), x.T @ y / len(y), y @ y / len(y)

    def model(self):
        m = pyo.ConcreteModel()
        m.u = pyo.Var(range(self.groups.max() + 1), bounds=WEIGHTS, initialize=0.1)

        def error(b, rows):
            samples = zip(self.features[rows], self.targets[rows].tolist(), strict=True)
            return sum((dot(x, b.w) - y) ** 2 for x, y in samples) / rows.sum()

        @m.OptimalValue(range(self.folds.max() + 1), expose=True)
        def fit(b, k):
            b.w = pyo.Var(range(len(self.groups)))
            penalty = sum(m.u[self.groups[j]] * abs(w) for j, w in b.w.items())
            b.cost = pyo.Objective(expr=error(b, self.folds != k) / 2 + penalty)

        errors = [error(b, self.folds == k) for k, b in m.fit.items()]
        m.cost = pyo.Objective(expr=sum(errors) / len(errors))
        return m

    def _error(self, logarithms):
        """With its gradient. The dual of a lasso is least squares in a box."""
        weights = np.exp(logarithms)[self.groups]
        count = self.folds.max() + 1
        total, slopes = 0.0, np.zeros(len(weights))
        for k in range(count):
            gram, moment, _ = self._moments(self.folds != k)
            root = np.linalg.inv(np.linalg.cholesky(gram))
            dual = optimize.lsq_linear(root, root @ moment, (-weights, weights), method="bvls")
            w = root.T @ root @ (moment - dual.x)
            held, held_moment, constant = self._moments(self.folds == k)
            total += w @ held @ w - 2 * held_moment @ w + constant
            kept = dual.active_mask != 0
            pull = 2 * (held @ w - held_moment)[kept]
            slopes[kept] -= dual.x[kept] * np.linalg.solve(gram[np.ix_(kept, kept)], pull)
        return total / count, np.bincount(self.groups, slopes) / count

    def cost(self, u) -> float:
        return self._error(np.log(u))[0]

    def peer(self, seconds: float) -> float:
        start = np.full(self.groups.max() + 1, np.log(0.1))
        return _descend(self._error, start, np.log(WEIGHTS), jac=True)


def validation(samples: int, groups: int, seed: int, width: int = 5, folds: int = 4) -> Validation:
    """Each group has `width` features, and matters half as much as the one before."""
    random = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), width)
    features = random.normal(size=(samples, len(group))) + random.normal(0, 0.5, (samples, 1))
    truth = random.normal(size=len(group)) * (random.random(len(group)) < 0.6) / 2.0**group
    targets = features @ truth + random.normal(size=samples)
    return Validation(features, targets, group, np.arange(samples) % folds)
