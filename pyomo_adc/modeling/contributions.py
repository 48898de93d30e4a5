"""Euler's rule: a variable's contribution to a risk is its value times the risk's slope in it."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.families.risk.measure import Risk
from pyomo_adc.families.risk.scenarios import Losses
from pyomo_adc.inner.matrices import as_dense
from pyomo_adc.reading.components import current_value
from pyomo_adc.reading.reader import Reader

# A window that narrows at this power of the scenarios' number balances its bias against its noise.
NARROWING = -0.2
WIDEST = 0.5  # of the tail on each side, so that the extremes stay out of the window
# A larger correction means that the parts nearly cancel, and would distort them all.
LARGEST_RESCALING = 0.25


class Positions(Reader):
    """A reader that gives fixed variables slots too, since they still contribute to the risk."""

    def _new_slot(self, variable: VarData) -> int:
        slot = self.builder.variable((-np.inf, np.inf))
        self.variables[slot] = variable
        return slot


def is_linear(reader: Reader, slots: Indices) -> bool:
    """Whether all these slots are the user's variables."""
    return all(isinstance(reader.variables.get(slot), VarData) for slot in slots.tolist())


def present_point(reader: Reader) -> Vector:
    """The current value of each variable that was read, by slot."""
    point = np.zeros(len(reader.builder.nodes))
    point[list(reader.variables)] = [current_value(each) for each in reader.variables.values()]
    return point


def by_variable(reader: Reader, parts: Vector) -> dict[Hashable, float]:
    """The slots' `parts`, by index if all variables are of one indexed Var, and else by name."""
    variables = {at: each for at, each in reader.variables.items() if isinstance(each, VarData)}
    parents = {id(each.parent_component()): each.parent_component() for each in variables.values()}
    by_index = len(parents) == 1 and all(parent.is_indexed() for parent in parents.values())
    return {
        each.index() if by_index else each.name: float(parts[at]) + 0.0  # never -0.0
        for at, each in variables.items()
    }


def normal_parts(mean: Affine, deviations: Affine, factor: float, point: Vector) -> Vector:
    """Each slot's part of `mean + factor * |deviations|`."""
    spread = deviations(point)
    direction = spread / (np.linalg.norm(spread) or 1.0)
    slopes = Affine.stack([mean, deviations]).to_sparse(len(point))
    return point * (slopes.T @ np.r_[1.0, factor * direction])


def scenario_parts(risk: Risk, point: Vector) -> Vector:
    """Each slot's part of the CVaR or the VaR of linear losses."""
    scenarios = risk.scenarios
    losses = scenarios.at(point)
    at, shares = risk.band(losses, 0.0)
    slopes = scenarios.matrix.T @ _shared_by_ties(losses, at, shares)
    if not risk.conditional:
        smoothed = _slopes_near(risk, losses, float(losses.values[at] @ shares), point)
        slopes = slopes if smoothed is None else smoothed
    parts = np.zeros(len(point))
    parts[scenarios.slots] = slopes * point[scenarios.slots]
    return parts


def _slopes_near(risk: Risk, losses: Losses, quantile: float, point: Vector) -> Vector | None:
    """The mean slopes of the scenarios near the VaR, rescaled to give it, or None if that takes too
    much. The slopes of the VaR's own scenario are mostly noise."""
    scenarios = risk.scenarios
    tail = min(risk.level, 1 - risk.level)
    reach = tail * min(WIDEST, max(tail * scenarios.count, 1) ** NARROWING)
    weights = _shared_by_ties(losses, *losses.band(1.0, 1 - risk.level - reach, 2 * reach))
    slopes = scenarios.matrix.T @ weights
    near = scenarios.matrix[np.flatnonzero(weights)]
    # A slope that all these scenarios share is exact, as is a constant, so neither is rescaled.
    varies = (as_dense(near.max(axis=0)) != as_dense(near.min(axis=0))).ravel()
    random = (slopes * varies) @ point[scenarios.slots]
    missing = quantile - weights @ losses.values
    if abs(missing) > LARGEST_RESCALING * abs(random):
        return None
    return slopes * (1 + varies * missing / (random or 1.0))


def _shared_by_ties(losses: Losses, at: Indices, shares: Vector) -> Vector:
    """A weight for each scenario, from the `shares` of those `at`. Equal losses pool theirs, so
    that the order of the data does not matter."""
    probabilities = losses.scenarios.probabilities
    groups = np.unique(losses.values, return_inverse=True)[1]
    mass = np.bincount(groups, probabilities)
    pooled = np.bincount(groups[at], shares, len(mass))
    return probabilities * (pooled / np.where(mass > 0, mass, 1))[groups]
