"""Portfolios with few names: many annealed walks at once, which move money from name to name.

With few names the losses are lumpy, so each set of names has many local optima, and the relaxation
says nothing about which set is best. But the losses of all walks are one matrix product.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_adc.algorithm.descent import Aim
from pyomo_adc.convex.affine import Affine, Indices, Vector, group_sum
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.families.risk.bulk import ENTRY_WORK, LOSS_WORK, STEP_WORK, Sheet
from pyomo_adc.families.risk.chance import Chances
from pyomo_adc.families.risk.family import Risks
from pyomo_adc.graph.problem import Problem
from pyomo_adc.search.integers import is_binary
from pyomo_adc.search.strategy import OPENING, Strategy

ALL_LOSSES = 100_000  # of all walks together, so that they stay in the cache
WALKS = (16, 400)  # the fewest and the most
STEPS = 600
MOST_NAMES = 500  # a walk meets each only about once beyond these
TEMPERATURES = (0.1, 0.005)  # of the objective's spread among single names: the first and the last
TO_HELD = 0.6  # the share of moves that buy a name which is held already
MERGED = 0.05  # the share of those that sell a whole holding
SWAPPED = 0.7  # the same share of the other moves; high, since names are usually at their limit
SMALLEST_SALE = 0.01  # of a holding
PENALTY = 30.0  # of a row that is missed by its own spread, beside the objective's
MET = 1e-6  # of a row's spread: single precision blurs it by this much
POLISHED = 5  # sets of names, from the best walks


class Holdings(NamedTuple):
    """The variables of a budget row, and the binaries that must be 1 where they are not zero."""

    names: Indices
    wholes: Vector  # by name: its value when it takes the whole budget
    switches: Indices
    switched: Indices  # by switch: its place among the names


class Transfers(Strategy):
    """It serves models whose only terms are on scenarios, and whose only integers switch the
    variables of one budget on and off. A turn is one annealing."""

    name = "transfers"
    patience = 1

    def priority(self) -> float | None:
        problem = self.problem
        graph = problem.graph
        layers = [layer for layer in graph.layers if isinstance(layer, Risks | Chances)]
        if not self.search.has_integers or problem.is_convex or len(layers) < len(graph.layers):
            return None
        self._risks = [risk for layer in layers for risk in layer.items]
        for scenarios in (risk.scenarios for risk in self._risks):
            if not scenarios.is_flat or graph.is_node[scenarios.slots].any():
                return None
        holdings = _holdings(problem)
        if holdings is None or not self.search.shared.context.exact:
            return None
        self._holdings = holdings
        return OPENING

    def run(self) -> Iterator[None]:
        search = self.search
        problem = self.problem
        self._functions = Affine.stack([problem.objective, problem.rows]).to_sparse(
            problem.graph.size
        )
        self._sheets = [Sheet(risk) for risk in self._risks]
        alone = np.eye(len(self._holdings.names))
        for x in self._points(alone):
            values = problem.graph.by_slot(x)
            for sheet, risk in zip(self._sheets, self._risks, strict=True):
                sheet.add(risk.scenarios.at(values))
        self._size = sum(sheet.size for sheet in self._sheets)
        self._spreads = positive(np.ptp(self._levels(alone), axis=0))
        while True:
            shares = self._annealed()
            firsts = np.unique(shares > 0, axis=0, return_index=True)[1]
            for x in self._points(shares[np.sort(firsts)[:POLISHED]]):
                search.descend(x, Aim.ROUGH)
            yield

    def _annealed(self) -> Vector:
        """The best shares of the budget that each walk met, with the best walk first."""
        random = self.search.random
        names = len(self._holdings.names)
        count = int(np.clip(ALL_LOSSES // self._size, *WALKS))
        shares = np.eye(names)[random.integers(names, size=count)]
        merits = self._merits(shares)
        best, least = shares.copy(), merits.copy()
        steps = round(STEPS * min(self.search.settings.effort, 1.0))
        for temperature in np.geomspace(*TEMPERATURES, steps):
            moved = _moved(shares, random)
            found = self._merits(moved)
            is_taken = found < merits + temperature * random.exponential(size=count)
            shares[is_taken], merits[is_taken] = moved[is_taken], found[is_taken]
            is_best = merits < least
            best[is_best], least[is_best] = shares[is_best], merits[is_best]
        return best[np.argsort(least)]

    def _merits(self, shares: Vector) -> Vector:
        """The objective plus a penalty for the rows and the upper bounds, in their spreads."""
        problem = self.problem
        holdings = self._holdings
        levels = self._levels(shares) / self._spreads
        rows = np.where(problem.equal, np.abs(levels[:, 1:]), levels[:, 1:])
        beyond = shares - problem.upper[holdings.names] / holdings.wholes
        misses = sum(np.maximum(each - MET, 0.0).sum(axis=1) for each in (rows, beyond))
        return levels[:, 0] + PENALTY * misses + (misses > 0)

    def _levels(self, shares: Vector) -> Vector:
        """For each row of `shares`, the objective and then the rows."""
        problem = self.problem
        graph = problem.graph
        self.search.watch.check()
        work = self._size * len(shares) * (LOSS_WORK + ENTRY_WORK * shares.shape[1])
        self.search.budget.charge(STEP_WORK + work)
        values = np.zeros((len(shares), graph.size))
        values[:, graph.variables] = self._points(shares)
        terms = np.concatenate([layer.slots for layer in graph.layers])
        for slot, sheet in zip(terms.tolist(), self._sheets, strict=True):
            values[:, slot] = sheet.values(shares.astype(np.float32))
        constants = np.append(problem.objective.constant, problem.rows.constant)
        return (self._functions @ values.T).T + constants

    def _points(self, shares: Vector) -> Vector:
        """For each row of `shares`, all variables. Those outside the budget are as at the start."""
        holdings = self._holdings
        points = np.tile(self.search.start, (len(shares), 1))
        points[:, holdings.names] = shares * holdings.wholes
        points[:, holdings.switches] = shares[:, holdings.switched] > 0
        return points


def _moved(shares: Vector, random: np.random.Generator) -> Vector:
    """In each row, some or all of one holding goes to another name."""
    count = len(shares)
    walks = np.arange(count)
    keys = random.random(shares.shape) + (shares > 0)
    sold = keys.argmax(axis=1)
    keys[walks, sold] = 0.0
    is_held = random.random(count) < TO_HELD
    bought = np.where(is_held, keys.argmax(axis=1), random.integers(shares.shape[1], size=count))
    is_whole = random.random(count) < np.where(is_held, MERGED, SWAPPED)
    sales = np.where(is_whole, 1.0, SMALLEST_SALE ** random.random(count))
    amounts = sales * shares[walks, sold]
    moved = shares.copy()
    moved[walks, sold] -= amounts
    moved[walks, bought] += amounts
    return moved


def _holdings(problem: Problem) -> Holdings | None:
    """None unless each integer is the binary of a row `name <= most * binary`, and one affine
    equality spreads a budget over all those names."""
    graph = problem.graph
    if (problem.integer != (is_binary(problem) & (problem.lower == 0))).any():
        return None
    rows = problem.part(np.flatnonzero(problem.affine_rows))
    equal = problem.equal[problem.affine_rows]
    columns = graph.by_slot(np.arange(len(graph.variables), dtype=float)).astype(np.intp)[
        rows.columns
    ]
    is_switch = problem.integer[columns] & (rows.values < 0)
    is_name = ~problem.integer[columns] & (rows.values > 0) & (problem.lower[columns] == 0)
    sizes, switches, names = (
        group_sum(rows.rows, marks * 1.0, len(rows))
        for marks in (rows.values != 0, is_switch, is_name)
    )
    is_link = (sizes == 2) & (switches == 1) & (names == 1) & (rows.constant == 0)
    linked = np.full((2, len(rows)), -1)
    for own, marks in zip(linked, (is_switch, is_name), strict=True):
        own[rows.rows[marks]] = columns[marks]
    binaries, firsts = np.unique(linked[0, is_link], return_index=True)
    switched = linked[1, is_link][firsts]
    if len(binaries) < problem.integer.sum():
        return None
    for budget in np.flatnonzero(equal & (names == sizes) & (rows.constant < 0)).tolist():
        own = np.flatnonzero((rows.rows == budget) & is_name)
        own = own[np.argsort(columns[own])]
        if 1 < len(own) <= MOST_NAMES and np.isin(switched, columns[own]).all():
            wholes = -rows.constant[budget] / rows.values[own]
            return Holdings(columns[own], wholes, binaries, np.searchsorted(columns[own], switched))
    return None
