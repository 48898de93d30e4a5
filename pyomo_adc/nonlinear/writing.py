"""Writing inner problems into the outer one, with variables of their own.

Where the outer problem only gains from a lower minimum, the inner cost and constraints suffice.
Where it only gains from a higher one, those of the dual do, if there is one. Otherwise the
optimality conditions are added, which imply optimality since the inner problem is convex. No
reported value rests on these variables: `Response.fill` solves the inner problem anew.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.families.members import Member
from pyomo_adc.families.optimal_value import OptimalValues
from pyomo_adc.graph.atoms.atom import Call
from pyomo_adc.graph.atoms.identity import Identity
from pyomo_adc.graph.curvature import UNKNOWN
from pyomo_adc.graph.form import Form, add, stack, unstack
from pyomo_adc.graph.formula import Formula, Unreadable
from pyomo_adc.graph.nodes import Node
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.response import Duals
from pyomo_adc.graph.statement import Row, Statement
from pyomo_adc.inner.conditions import add_multipliers, priced_sides
from pyomo_adc.nonlinear.duality import dual_of
from pyomo_adc.nonlinear.gradient import Gradient
from pyomo_adc.nonlinear.interior import refuse_flat, require_interior
from pyomo_adc.nonlinear.problem import Parametric
from pyomo_adc.nonlinear.response import NonlinearResponse
from pyomo_adc.nonlinear.solving import add_limits, written
from pyomo_adc.reformulate.followers import StatementTarget
from pyomo_adc.reformulate.pressure import DOWN, UP, pressures
from pyomo_adc.reformulate.reformulation import Reformulation


@dataclass
class Convex:
    """One convex inner problem in the model."""

    problem: Parametric
    slot: int  # of its value
    #: The item for `OptimalValues` that gives the paper's envelope, where there is one.
    envelope: Callable[[], list[Member] | None]
    exposed: list[int] = field(default_factory=list)  # the slots of a follower's own variables
    duals: Duals | None = None  # the variables that `adc.dual` gave

    def give_envelope(self, nodes: list[Node]) -> bool:
        """Make its node the paper's envelope (6). Returns False if the problem has none."""
        item = self.envelope()
        if item is None:
            return False
        nodes[self.slot] = nodes[self.slot]._replace(family=OptimalValues, item=item, layer=False)
        return True


class WriteOut(Reformulation):
    """Replace the node of each of the `uses` by variables and rows of the outer problem."""

    def __init__(self) -> None:
        self.uses: list[Convex] = []

    def accepts(self, statement: Statement) -> bool:
        return bool(self.uses)

    def apply(self, statement: Statement) -> None:
        """Write out each problem. A follower always needs its optimality conditions."""
        builder = statement.builder
        pushed = pressures(statement)
        for use in self.uses:
            builder.name = use.problem.name
            try:
                _write(statement, use, UP | DOWN if use.exposed else pushed[use.slot])
            except Unreadable as error:
                raise ModelError(f"Cannot use '{use.problem.name}'. {error}") from None
        first = len(statement.rows)
        statement.add_domains()
        statement.inner_rows += range(first, len(statement.rows))
        builder.recompose()


def _write(statement: Statement, use: Convex, pushed: int) -> None:
    """Write out one problem in the form that suits `pushed`: the directions, `UP` or `DOWN` or
    both, in which the outer problem presses its value."""
    if not pushed:
        return
    builder = statement.builder
    nodes = builder.nodes
    if pushed == DOWN and statement.method in ("plain", "majorize") and use.give_envelope(nodes):
        return
    if statement.method == "exact":
        _require_exact(use.problem, pushed)
    if statement.method == "guess" and (pushed != DOWN or use.problem.is_assumed):
        statement.is_exact = False
    if statement.method == "guess" and pushed == UP and not use.problem.curved_parts:
        builder.redefine(use.slot, _lagrangian_dual(statement, use.problem), curvature=UP)
        return
    is_dualised = pushed == UP and not use.problem.is_assumed
    dual = dual_of(use.problem, builder) if is_dualised else None
    first = len(statement.rows)
    copy = _Copy(statement, dual or use.problem, use.exposed)
    if pushed != DOWN and dual is None:
        refuse_flat(use.problem, np.array([nodes[slot].interval for slot in use.problem.inputs]))
        copy.add_conditions(use.duals)
    value = copy.cost if dual is None else copy.cost.scaled(-1.0)
    builder.redefine(use.slot, value, curvature=pushed & UP)
    copy.response.is_dual = dual is not None
    statement.responses.append(copy.response)
    statement.inner_rows += range(first, len(statement.rows))


def _lagrangian_dual(statement: Statement, problem: Parametric) -> Form:
    """Add the dual of a problem that is linear in its own variables, and return its objective.

    A stationary Lagrangian does not depend on those variables, so it is taken where they are zero.
    Inputs at which the problem is infeasible are not ruled out.
    """
    builder = statement.builder
    given = {slot: Form(0.0, {slot: 1.0}) for slot in problem.inputs}
    given |= {~at: Form() for at in range(len(problem.lower))}
    found = add_multipliers(StatementTarget(statement, problem.name), problem.sides)
    multipliers = unstack(found.functions)
    for slope in Gradient(builder, given, lambda *norm: ()).of_lagrangian(problem, multipliers):
        statement.rows.append(Row(builder.lowered(slope), Role.EQUALITY, problem.name))
    parts = [written(problem.cost.body, builder, given)]
    for limit, multiplier in zip(problem.limits, multipliers, strict=False):
        parts.append(builder.call("times", [multiplier, written(limit.body, builder, given)]))
    return builder.lowered(add(parts + unstack((found.signed * -found.sides).total())))


def _require_exact(problem: Parametric, pushed: int) -> None:
    """Raise `ModelError` unless the form that the problem is written in is proved to be exact."""
    if problem.is_assumed:
        raise ModelError(
            f"The convexity of '{problem.name}' rests on assume_convex=True, so it has no exact "
            "form. Bound its variables, or write it as a sum of convex parts, until it is proved."
        )
    if pushed != DOWN:
        require_interior(problem)


class Assumed(Identity):
    """`a` itself, with its curvature hidden, so that no proof or bound can rest on it."""

    noun = "optimal value"

    @classmethod
    def composed_curvature(cls, item: Call, curvature: Callable[[Form], int]) -> int:
        return UNKNOWN


class _Copy:
    """A problem's variables, cost and limits, added to the statement. A follower's first variables
    are there already, in the slots `exposed`."""

    def __init__(self, statement: Statement, problem: Parametric, exposed: list[int]) -> None:
        self._statement = statement
        self._problem = problem
        self._name = f"the optimality of {problem.name}"
        ends = list(zip(problem.implied_lower.tolist(), problem.upper.tolist(), strict=True))
        name = f"a variable of {problem.name}"
        slots = [*exposed, *statement.add_variables(ends[len(exposed) :], name)]
        self._own = [Form(0.0, {slot: 1.0}) for slot in slots]
        self._given = {slot: Form(0.0, {slot: 1.0}) for slot in problem.inputs}
        self._given |= {~at: form for at, form in enumerate(self._own)}
        self.cost = self._guarded(written(problem.cost.body, statement.builder, self._given))
        self._bodies = add_limits(statement, problem, self._given)
        self.response = NonlinearResponse(problem, np.array(slots, dtype=np.intp), bool(exposed))

    def add_conditions(self, duals: Duals | None) -> None:
        """Add the KKT conditions: multipliers `m` and `nu` that are complementary to the limits and
        the bounds, with `gradient(cost + m'limits) + nu = 0`."""
        target = StatementTarget(self._statement, self._name)
        holds = [min(limit.body.slots, default=0) < 0 for limit in self._problem.limits]
        holds_variables = np.array(holds + [True] * len(self._own), dtype=bool)
        found = add_multipliers(target, priced_sides(self._problem.sides, holds_variables, duals))
        limits = stack(self._bodies + self._own)
        self.response.multipliers = target.complete(found, limits, duals)
        gradient = Gradient(self._statement.builder, self._given, self._subgradient)
        slopes = gradient.of_lagrangian(self._problem, unstack(found.functions))
        self.response.written = limits, stack([self._constrain(s, Role.EQUALITY) for s in slopes])

    def _subgradient(self, pieces: Sequence[Formula], v: Sequence[Form], norm: Form) -> list[Form]:
        """New variables `z` with `|v| z = v` and `|z| <= 1`: a subgradient of `|v|`, at zero
        too."""
        statement = self._statement
        slots = list(statement.add_variables([(-np.inf, np.inf)] * len(v), self._name))
        z = [Form(0.0, {slot: 1.0}) for slot in slots]
        for entry, slope in zip(v, z, strict=True):
            scaled = statement.builder.call("times", [norm, slope])
            self._constrain(add([scaled, entry.scaled(-1.0)]), Role.EQUALITY)
        self._constrain(Form(-1.0, products=[(1.0, each, each) for each in z]), Role.INEQUALITY)
        self.response.norms.append((slots, list(pieces)))
        return z

    def _constrain(self, body: Form, role: Role) -> Form:
        body = self._guarded(self._statement.builder.lowered(body))
        self._statement.rows.append(Row(body, role, self._name))
        return body

    def _guarded(self, form: Form) -> Form:
        """The form, as an `Assumed` node if the problem's convexity is not proved."""
        return self._statement.builder.atom(Assumed, [form]) if self._problem.is_assumed else form
