"""Whether any first-order descent is left at a point, on any piece that meets there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_adc.audit.balance import Allowed, Balance, balance
from pyomo_adc.audit.limits import Limits
from pyomo_adc.audit.pieces import Pieces, core_of
from pyomo_adc.audit.saturation import hides_descent
from pyomo_adc.audit.system import Site, System
from pyomo_adc.audit.uncovered import Uncovered
from pyomo_adc.convex.affine import Affine, Mask, Vector, group_sum, padded
from pyomo_adc.convex.solution import Status
from pyomo_adc.graph.composition import idle_slots
from pyomo_adc.graph.evaluation import Evaluation
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import ROUNDING

PASSES = 3  # of the search for multipliers; each can uncover many more orders of magnitude
SAMPLES = 40  # gradients that one audit may add, for terms that give nothing else
SAMPLED_AT = 0.1  # of the neighbourhood: so near, a smooth term's tangent errs by less than a blur
SAME_WAY = 1e-3  # a sample that turns the direction of descent by less has confirmed it
SEPARATIONS = 30  # tangents added to the apex of a norm, before it counts as unproved
MOST_ROUNDS = 200  # of the search for pieces, before the point counts as unproved
#: A MILP's word has a tolerance, so this many pieces are tested even where it sees no descent.
ALWAYS_TESTED = 16


@dataclass(frozen=True)
class Question:
    """Is `point` stationary for `objective`, with the chosen `rows` tightened?"""

    problem: Problem
    point: Evaluation
    objective: Affine
    rows: Mask
    tightening: Vector


@dataclass(frozen=True)
class Verdict:
    """The answer to a `Question`. The point is `stationary` if every piece passed the test."""

    stationary: bool
    first: Balance  # on the piece that the point was evaluated on
    failure: Balance | None  # None too if there were too many pieces, or slopes are no guide
    examination: Examination
    is_saturated: bool = False  # it fails for a slope that is too small for floating point


class Examination:
    """The local model for a question, with its active rows, bounds and kinks. What lies within
    `blur` of the point is active."""

    def __init__(
        self, question: Question, blur: Vector, neighbourhood: Vector, also: Mask | bool = False
    ) -> None:
        """The rows marked in `also` are included whether they are active or not."""
        problem = question.problem
        rows = problem.rows + question.tightening
        # If a row that turns out to be active reads an idle slot, expand again with all slots.
        for idle in (_idle(question, rows, blur, also), None):
            self.site = site = Site(problem, question.point, blur, neighbourhood, idle)
            wanted = question.rows & (site.is_active(rows) | problem.equal | also)
            if idle is None or not rows.largest(idle * 1.0)[wanted].any():
                break
        self.rows = site.add(rows, wanted, problem.equal)
        domain = question.point.source.domain()[0]
        if len(domain) and question.point.is_finite:
            site.add(domain, site.is_active(domain))
        self.bounds = site.add_bounds()
        self._cost = site.expansion.of(question.objective)
        self.system = System(site.local, self._cost)
        self.pieces = Pieces(self.system)

    def allowed(self, step: Vector, slope: Vector | float = 0.0) -> Allowed:
        """Extend the allowed `step` and `slope` from the variables to all columns. A kink's column
        may move as far as its rows let the variables move it, and is allowed no slope."""
        system = self.system
        count = len(step)
        more = np.zeros(system.width - count)
        steps = np.append(step, more)
        if len(more):
            steps = system.carried(steps, np.arange(len(system.residuals)) < self.site.kink_rows)
            steps[:count] = step
        return Allowed(steps, np.append(slope + np.zeros(count), more))

    def balance(
        self, assumed: frozenset[int], tight: bool, lengths: Vector, allowed: Allowed, passes: int
    ) -> Balance:
        """Test the piece that assumes these rows. While it fails along a direction that a round
        kink rules out, add that kink's tangent and test again."""
        local = self.site.local
        for _ in range(SEPARATIONS):
            piece = self.pieces.piece(assumed, local.height, tight)
            found = balance(self.system, piece, lengths, allowed, passes)
            direction = self.system.widened(found.direction)
            if found.holds or not sum(separate(direction) for separate in local.separators):
                break
            self.system = System(local, self._cost)
        return found

    def core(self, found: Balance) -> list[int]:
        """The assumed rows that a balance rests on. It holds on every piece that assumes them."""
        return np.flatnonzero(core_of(self.system, found)).tolist()

    def row_multipliers(self, found: Balance) -> Vector:
        """The multiplier of each row of the problem; zero for those that were left out."""
        multipliers = np.zeros(len(self.site.problem.rows))
        multipliers[self.rows.which] = found.multipliers[self.rows.rows]
        return multipliers

    def prices(self, found: Balance) -> Vector:
        """The Lagrangian's derivative by every column of the local model."""
        return self.system.prices(padded(found.multipliers, len(self.system.residuals)))

    def reduced_costs(self, found: Balance) -> Vector:
        """The reduced costs: the derivative of the Lagrangian without its bounds, at the slot of
        each variable, substituted or not."""
        graph = self.site.problem.graph
        count = len(graph.variables)
        signs = np.where(self.bounds.which < count, 1.0, -1.0)
        at = graph.variables[self.bounds.which % max(count, 1)]
        prices = group_sum(at, signs * found.multipliers[self.bounds.rows], graph.size)
        defined = self.site.local.defined
        prices[list(defined)] = self.prices(found)[list(defined.values())]
        return prices


def _idle(question: Question, rows: Affine, blur: Vector, also: Mask | bool) -> Mask | None:
    """The slots that neither the objective nor an active row depends on here, or None if all are to
    be expanded. Leaving them out spares the kinks of thousands of scenarios."""
    point = question.point
    if not (point.is_true and any(layer.selects for layer in point.graph.layers)):
        return None
    blurs = point.change(blur, ROUNDING)
    is_active = rows(point.values) >= -rows.magnitudes.along(blurs)
    wanted = rows.take(np.flatnonzero(is_active | question.problem.equal | also))
    return idle_slots(point, blurs, Affine.stack([question.objective, wanted]))


def audit(question: Question, limits: Limits) -> Verdict:
    """Apply the test of `balance` to every piece that meets at the point.

    Terms that give only gradients are sampled nearby, along each direction of descent that is
    found, until the test passes or a sample confirms that direction.
    """
    point = question.point
    is_sampled = bool(point.source.memories)
    if is_sampled and not question.problem.is_convex:
        # Any two opposite points see both sides of a kink that hides descent.
        direction: Vector = np.random.default_rng(0).uniform(-1, 1, len(point.x))
        for sign in (1.0, -1.0):
            _sample(question, sign * direction * limits.neighbourhood(point.x), limits)
    before: Vector = np.zeros(len(point.x))
    for _ in range(SAMPLES):
        examination = Examination(question, limits.activity(point.x), limits.neighbourhood(point.x))
        found = verdict(examination, examination.allowed(limits.negligible(point.x)))
        if found.failure is None or not is_sampled:
            break
        # The gradient a little way down may be the one that the others lack.
        direction = _sample(question, found.failure.direction[: len(point.x)], limits)
        if direction @ before >= (1 - SAME_WAY) * direction @ direction:
            break
        before = direction
    if found.stationary and not _is_regular(question, limits, found):
        return replace(found, stationary=False)
    if found.stationary and _is_saturated(question, found):
        return replace(found, stationary=False, is_saturated=True)
    return found


def _is_saturated(question: Question, found: Verdict) -> bool:
    """Whether the Lagrangian falls along a slope that was rounded to zero. A convex one then gains
    no more than that slope allows."""
    problem = question.problem
    if problem.is_convex:
        return False
    multipliers = found.examination.row_multipliers(found.first)
    active = found.examination.rows.which
    return hides_descent(problem, question.point, question.objective, multipliers, active)


def _is_regular(question: Question, limits: Limits, found: Verdict) -> bool:
    """Whether slopes tell the truth at the point: it is at no pole, and no cusp hides descent.

    At a cusp a change of second order in the argument can gain to first order, as in
    `-sqrt(x**2)`. So where the Lagrangian gains from a cusp, its argument must be concave, and
    other cusps or convex rows must hold it back.
    """
    problem = question.problem
    point = question.point
    if point.at_poles(found.examination.site.expansion.blur).any():
        return False
    if problem.is_convex or not found.examination.site.local.cusps:
        return True
    slots, probes, inward, rises = zip(*found.examination.site.local.cusps, strict=True)
    prices = found.examination.prices(found.first)[np.concatenate(probes)]
    gaining = Affine.stack(inward).take(np.flatnonzero(prices * np.concatenate(rises) < 0))
    curved = gaining.take(np.flatnonzero(~problem.graph.convex(-gaining)))
    read = point.variables_behind(np.bincount(curved.columns, minlength=problem.graph.size) > 0)
    if (read & (problem.lower < problem.upper)).any():
        return False
    if not len(gaining):
        return True
    cusps = Affine.of(np.concatenate(slots), prices).total()
    alone = replace(question, objective=cusps, rows=question.rows & problem.convex_rows)
    examination = Examination(alone, limits.activity(point.x), limits.neighbourhood(point.x))
    return verdict(examination, examination.allowed(limits.negligible(point.x))).stationary


def _sample(question: Question, direction: Vector, limits: Limits) -> Vector:
    """Evaluate the graph within the neighbourhood, so that it remembers the gradients there.
    Returns the direction in the neighbourhood's lengths, as a unit vector."""
    point = question.point
    lengths = SAMPLED_AT * limits.neighbourhood(point.x)
    shares = np.where(lengths > 0, direction / lengths, 0.0)
    if shares.any():
        shares = shares / np.linalg.norm(shares)
        point.source.evaluate(question.problem.clipped(point.x + shares * lengths), point.gamma)
    return shares


def verdict(examination: Examination, allowed: Allowed) -> Verdict:
    """Test the first piece within the `allowed` steps and slopes, and then those that its
    multipliers do not serve."""
    lengths = examination.system.completed(allowed.step)
    assumed = examination.pieces.assumed() or frozenset()
    first = examination.balance(assumed, True, lengths, allowed, PASSES)
    if not first.holds:
        return Verdict(False, first, first, examination)
    if examination.core(first):
        relaxed = examination.balance(assumed, False, lengths, allowed, PASSES)
        first = relaxed if relaxed.holds else first
    if not examination.core(first):
        return Verdict(True, first, None, examination)
    return _on_other_pieces(examination, allowed, first)


def _on_other_pieces(examination: Examination, allowed: Allowed, first: Balance) -> Verdict:
    """Test the pieces on which a MILP sees descent. Once it sees none, test others: a few if it can
    be believed, and otherwise all."""
    lengths = examination.system.completed(allowed.step)
    left = Uncovered(examination.pieces, examination.system)
    left.exclude(examination.core(first))
    steepest = None
    for done in range(MOST_ROUNDS):
        if steepest is None or steepest.has_point:
            steepest = left.steepest(examination.system, lengths, first)
        if steepest.status is Status.INFEASIBLE and done >= ALWAYS_TESTED:
            return Verdict(True, first, None, examination)
        named = steepest if steepest.has_point else left.any()
        if not named.has_point:
            examination.site.local.watch.check()
            return Verdict(named.status is Status.INFEASIBLE, first, None, examination)
        if (assumed := left.assumed(named)) is not None:
            found = examination.balance(assumed, True, lengths, allowed, PASSES)
            if not found.holds:
                return Verdict(False, first, found, examination)
            left.exclude(examination.core(found))
    return Verdict(False, first, None, examination)
