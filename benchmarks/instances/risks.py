"""Limits on many scenarios. Each case minimises, and has the script that an expert would write."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse, special

import pyomo_adc as adc

LEVEL = 0.95
ROOM = 1e-7  # by which a check lets a scenario pass its limit


def _spare(count: int, level: float = LEVEL) -> int:
    return int((1 - level) * count + 1e-9)


def _quantile(losses, level: float = LEVEL) -> float:
    return np.sort(losses)[-1 - _spare(len(losses), level)]


@dataclass(frozen=True)
class Layers:
    """The shares of some layers of insurance with the most margin, under a limit on the 99% VaR."""

    claims: np.ndarray  # by year and layer
    margins: np.ndarray
    limit: float

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.margins)), bounds=(0, 1))
        m.risk = adc.ValueAtRisk(loss=adc.Sampled(self.claims, m.x), level=0.99)
        m.limit = pyo.Constraint(expr=m.risk.expr <= self.limit)
        m.cost = pyo.Objective(expr=-sum(self.margins[j] * x for j, x in m.x.items()))
        return m

    def cost(self, x) -> float:
        holds = _quantile(self.claims @ x, 0.99) <= self.limit + ROOM
        return -self.margins @ x if holds else np.inf

    def peer(self, seconds: float) -> float:
        """SLSQP on a logistic count of the bad years. Its point is then scaled onto the limit."""

        def room(x, width):
            bad = special.expit((self.claims @ x - self.limit) / width)
            slopes = (bad * (1 - bad)) @ self.claims / (width * len(bad))
            return 1 - 100 * bad.mean(), -100 * slopes

        x = np.ones(len(self.margins))
        x *= self.limit / _quantile(self.claims @ x, 0.99)
        for width in self.limit * np.array([0.06, 0.02]):
            row = {"type": "ineq", "args": (width,)}
            row |= {"fun": lambda *a: room(*a)[0], "jac": lambda *a: room(*a)[1]}
            x = optimize.minimize(
                lambda x: (
                    -self.margins @ x / self.margins.sum(),
                    -self.margins / self.margins.sum(),
                ),
                x,
                jac=True,
                bounds=[(0, 1)] * len(x),
                constraints=row,
            ).x
        return self.cost(np.minimum(x * self.limit / _quantile(self.claims @ x, 0.99), 1))


def layers(years: int, seed: int, count: int = 20) -> Layers:
    random = np.random.default_rng(seed)
    storms = random.pareto(2.5, (years, 1)) * 0.5 + random.pareto(2.5, (years, count))
    claims = np.clip(storms - random.uniform(2, 6, count), 0, 5)
    limit = 0.4 * _quantile(claims.sum(axis=1), 0.99)
    return Layers(claims, claims.mean(axis=0) * random.uniform(0.2, 1, count), limit)


@dataclass(frozen=True)
class Detector:
    """A linear score that passes 1 on the most faults, and 0 on at most 5% of the sound parts."""

    sound: np.ndarray  # by part and feature; the last feature is 1
    faulty: np.ndarray

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(self.sound.shape[1]), bounds=(-20, 20))
        m.quiet = adc.Probability(loss=adc.Sampled(self.sound, m.x))
        m.caught = adc.Probability(gain=adc.Sampled(self.faulty, m.x), threshold=1)
        m.limit = pyo.Constraint(expr=m.quiet.expr >= LEVEL)
        m.cost = pyo.Objective(expr=-m.caught.expr)
        return m

    def cost(self, x) -> float:
        holds = _quantile(self.sound @ x) <= ROOM
        return -np.mean(self.faulty @ x >= 1 - ROOM) if holds else np.inf

    def peer(self, seconds: float) -> float:
        """Logistic regression, shifted onto the limit and scaled up to the bounds."""
        signed = np.r_[self.sound, -self.faulty]
        x = optimize.minimize(
            lambda x: (np.logaddexp(0, signed @ x).sum(), special.expit(signed @ x) @ signed),
            np.zeros(signed.shape[1]),
            jac=True,
        ).x
        x[-1] -= _quantile(self.sound @ x)
        return self.cost(x * 20 / np.abs(x).max())


def detector(parts: int, seed: int, features: int = 12) -> Detector:
    random = np.random.default_rng(seed)
    sound, faulty = random.standard_t(4, (2, parts, features))
    faulty += random.uniform(0, 1.2, features) * random.gamma(4, 1 / 4, (parts, 1))
    return Detector(*(np.c_[each, np.ones(parts)] for each in (sound, faulty)))


@dataclass(frozen=True)
class Stocks:
    """The cheapest stocks that cover the demands for all products at once in 95% of the weeks."""

    demands: np.ndarray  # by week and product
    prices: np.ndarray

    def model(self):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.prices)), bounds=(0, None))
        ones = np.ones((len(self.demands), 1))
        short = [adc.Sampled(-ones, [x], self.demands[:, j]) for j, x in m.x.items()]
        m.covered = adc.Probability(loss=adc.maximum(short))
        m.limit = pyo.Constraint(expr=m.covered.expr >= LEVEL)
        m.cost = pyo.Objective(expr=sum(self.prices[j] * x for j, x in m.x.items()))
        return m

    def cost(self, x) -> float:
        return self.prices @ x if _quantile((self.demands - x).max(axis=1)) <= ROOM else np.inf

    def peer(self, seconds: float) -> float:
        """Each stock falls from its largest demand by one gap for each week that is given up, in
        order. HiGHS chooses the weeks."""
        weeks, products = self.demands.shape
        spare = _spare(weeks)
        order = np.argsort(-self.demands, axis=0)[: spare + 1]
        levels = np.take_along_axis(self.demands, order, axis=0)
        savings = (np.diff(levels, axis=0) * self.prices).ravel()
        steps = sparse.eye_array(len(savings), format="csr")
        owners = sparse.eye_array(weeks, format="csr")[order[:-1].ravel()]
        rows = sparse.block_array(
            [
                [steps, -owners],
                [steps[products:] - steps[:-products], None],
                [None, np.ones((1, weeks))],
            ]
        )
        found = optimize.milp(
            np.r_[savings, np.zeros(weeks)],
            integrality=np.r_[0 * savings, np.ones(weeks)],
            bounds=(0, 1),
            constraints=optimize.LinearConstraint(
                rows, ub=np.r_[np.zeros(rows.shape[0] - 1), spare]
            ),
            options={"time_limit": seconds},
        )
        return self.prices @ levels[0] + found.fun


def stocks(weeks: int, seed: int, products: int = 6) -> Stocks:
    random = np.random.default_rng(seed)
    demands = random.gamma(5, 10, (weeks, products)) * random.uniform(0.8, 1.2, (weeks, 1))
    return Stocks(demands, random.uniform(1, 5, products))


@dataclass(frozen=True)
class Balancing:
    """Each plant holds a reserve, and follows a share of each zone's error. All reserves must
    suffice at once in 95% of the hours. The variables are the reserves, and then the shares."""

    errors: np.ndarray  # by hour and zone
    prices: np.ndarray  # of reserves
    reach: np.ndarray  # the largest share, by plant and zone

    def model(self):
        plants, zones = self.reach.shape
        m = pyo.ConcreteModel()
        uppers = [None] * plants + self.reach.ravel().tolist()
        m.x = pyo.Var(range(len(uppers)), bounds=lambda _, j: (0, uppers[j]))
        shares = np.array(list(m.x.values())[plants:], dtype=object).reshape(plants, zones)
        m.whole = pyo.Constraint(range(zones), rule=lambda _, z: sum(shares[:, z]) == 1)
        short = [adc.Sampled(self.errors, list(shares[k]), -m.x[k]) for k in range(plants)]
        m.covered = adc.Probability(loss=adc.maximum(short))
        m.limit = pyo.Constraint(expr=m.covered.expr >= LEVEL)
        m.cost = pyo.Objective(expr=sum(price * m.x[k] for k, price in enumerate(self.prices)))
        return m

    def _shortfalls(self, x) -> np.ndarray:
        reserves, shares = np.split(x, [len(self.prices)])
        return self.errors @ shares.reshape(self.reach.shape).T - reserves

    def cost(self, x) -> float:
        holds = _quantile(self._shortfalls(x).max(axis=1)) <= ROOM
        return self.prices @ x[: len(self.prices)] if holds else np.inf

    def peer(self, seconds: float) -> float:
        """An LP with the rows that were ever violated. The hour with the largest duals is given up,
        one at a time."""
        plants, zones = self.reach.shape
        cost = np.r_[self.prices, np.zeros(self.reach.size)]
        bounds = np.c_[0 * cost, np.r_[np.full(plants, np.inf), self.reach.ravel()]]
        whole = np.c_[np.zeros((zones, plants)), np.tile(np.eye(zones), plants)]
        is_kept = np.ones(len(self.errors), dtype=bool)
        pairs = np.zeros((0, 2), dtype=int)
        while True:
            own = np.eye(plants)[pairs[:, 1]]
            shares = own[:, :, None] * self.errors[pairs[:, 0], None]
            rows = np.c_[-own, shares.reshape(len(own), self.reach.size)]
            found = optimize.linprog(cost, rows, np.zeros(len(rows)), whole, np.ones(zones), bounds)
            short = self._shortfalls(found.x) * is_kept[:, None]
            missed = np.flatnonzero(short.max(axis=0) > ROOM)
            if len(missed):
                pairs = np.r_[pairs, np.c_[short.argmax(axis=0)[missed], missed]]
            elif (~is_kept).sum() == _spare(len(is_kept)):
                return found.fun
            else:
                is_kept[np.bincount(pairs[:, 0], found.ineqlin.marginals).argmin()] = False
                pairs = pairs[is_kept[pairs[:, 0]]]


def balancing(hours: int, seed: int, plants: int = 12, zones: int = 3) -> Balancing:
    random = np.random.default_rng(seed)
    errors = random.standard_t(5, (hours, zones)) * random.uniform(20, 60, zones)
    return Balancing(errors, random.uniform(5, 20, plants), random.uniform(0, 0.5, (plants, zones)))
