"""From a statement to its exact formulation.

Each node gets a column. It is tied to the node's value only from the sides that the model pushes
it toward, so a convex use needs no binaries.
"""

from __future__ import annotations

from bisect import bisect_right
from contextlib import suppress

import numpy as np

from pyomo_adc.convex.affine import Affine, Mask
from pyomo_adc.convex.propagation import intersect, largest
from pyomo_adc.errors import ModelError
from pyomo_adc.exact.budget import Budget
from pyomo_adc.exact.formulation import Formulation, Scope
from pyomo_adc.exact.inner import optimal_values, require_domain, value_ranges
from pyomo_adc.exact.networks import takes_whole_paths
from pyomo_adc.exact.nonlinear import Nonlinear
from pyomo_adc.exact.products import Products
from pyomo_adc.exact.scenarios import Losses
from pyomo_adc.families.approachable import Approachables
from pyomo_adc.families.members import gathered
from pyomo_adc.families.optimal_value import OptimalValues
from pyomo_adc.families.risk.chance import Chances
from pyomo_adc.families.risk.family import Risks
from pyomo_adc.graph.atoms.atom import Atom
from pyomo_adc.graph.atoms.complementarity import Complementarity
from pyomo_adc.graph.atoms.identity import Identity
from pyomo_adc.graph.atoms.maximum import Absolute, Maximum
from pyomo_adc.graph.atoms.quadratic import Quadratic
from pyomo_adc.graph.atoms.univariate import NormalShare
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.formula import Unreadable
from pyomo_adc.graph.nodes import Node
from pyomo_adc.graph.problem import Role
from pyomo_adc.graph.statement import Statement
from pyomo_adc.inner.follower import Follower
from pyomo_adc.inner.stack import Stack
from pyomo_adc.nonlinear.solving import written
from pyomo_adc.reformulate.implied import implied_bounds
from pyomo_adc.reformulate.pressure import DOWN, UP, pressures, signs_of

STATED = "stated"  # the key of the rows that the user's model has already


class Translation:
    """It writes a statement into `formulation`, whose first columns are the statement's
    variables."""

    def __init__(
        self, statement: Statement, stated: Mask | None = None, scope: Scope = Scope.ANY
    ) -> None:
        """`stated` marks the rows that the user's model has already. They go under the key
        `STATED`."""
        self._statement = statement
        self._nodes = statement.builder.nodes
        _replace_approachables(statement)
        formulation = Formulation(statement.method == "guess", scope)
        formulation.is_exact = statement.is_exact
        self.formulation = formulation
        self._products = Products(formulation)
        self._pushed = pressures(statement)
        self._ends = implied_bounds(statement)
        variables = list(statement.variables)
        needed = [s for s, node in enumerate(self._nodes) if node.family and self._pushed[s]]
        needed.sort(key=lambda slot: self._nodes[slot].depth)
        slots = [*variables, *needed]
        self._columns = np.zeros(len(self._nodes), dtype=np.intp)
        self._columns[slots] = np.arange(len(slots))
        whole = [variable.integer for variable in statement.variables.values()]
        own = np.array([variable[:2] for variable in statement.variables.values()]).reshape(-1, 2)
        ends = self._ends[slots]
        ends[: len(own)] = np.where(np.isfinite(own), own, ends[: len(own)])
        is_integer = np.array(whole + [False] * len(needed), dtype=bool)
        formulation.columns(len(slots), ends[:, 0], ends[:, 1], is_integer)
        exclusions = np.array(statement.exclusions, dtype=np.intp).reshape(-1, 2)
        formulation.program.exclusions = self._columns[exclusions]
        formulation.program.add_cost(self._of([statement.objective]))
        self._add_rows(stated)
        #: The slots of the multipliers whose complementarity a follower's duality gap implies.
        self._implied: set[int] = set()
        for response in statement.responses:
            if isinstance(response, Follower) and not response.stack.shape[3]:
                self._add_duality_gap(response)
        self._needed = needed
        self._bound_optimal_values(needed)
        self._first_columns: list[int] = []
        for slot in needed:
            self._first_columns.append(formulation.program.width)
            self._add_node(slot, self._nodes[slot])

    def owner(self, column: int) -> int:
        """The slot of the node for whose sake this column was added."""
        return self._needed[bisect_right(self._first_columns, column) - 1]

    def require_domains(self) -> None:
        """Refuse an inner problem that never has an optimum, as a solve does in evaluating it."""
        nodes = [self._nodes[slot] for slot in self._needed]
        for blocks, _, _ in gathered([node.item for node in nodes if node.family is OptimalValues]):
            assert isinstance(blocks, Stack)  # no other is an optimal value in this chain
            require_domain(blocks)

    def _of(self, forms: list[Form]) -> Affine:
        """These forms of slots as functions of the formulation's columns."""
        functions = stack(forms)
        return functions.entries(functions.values != 0).renumbered(self._columns)

    def _add_rows(self, stated: Mask | None) -> None:
        """Add the statement's rows, which are linear in the columns of variables and nodes."""
        rows = self._statement.rows
        for row in rows:
            if row.role is Role.COUNT and min(row.body.linear.values()) < 0:
                raise _strict(row.name)
        bodies = self._of([row.body for row in rows])
        equal = np.array([row.role is Role.EQUALITY for row in rows], dtype=bool)
        is_stated = np.zeros(len(rows), dtype=bool)
        if stated is not None:
            is_stated[: len(stated)] = stated
        program = self.formulation.program
        for key, wanted in ((STATED, is_stated), ("rows", ~is_stated)):
            at = np.flatnonzero(wanted & equal)
            program.zero(key, bodies.take(at), at)
            at = np.flatnonzero(wanted & ~equal)
            program.nonpositive(key, bodies.take(at), at)
        self._equalities = bodies.take(np.flatnonzero(equal))
        self._inequalities = bodies.take(np.flatnonzero(~equal))

    def _add_duality_gap(self, follower: Follower) -> None:
        """Add that a linear follower's duality gap is zero, and make its flows binary if they may
        be."""
        assert follower.multipliers is not None
        formulation = self.formulation
        factors = follower.gap_factors(follower.multipliers)
        self._products.add_identity(*(each.renumbered(self._columns) for each in factors))
        if takes_whole_paths(follower, self._statement, self._pushed, self._ends):
            flows = self._columns[follower.slots]
            formulation.zero(Affine.of(flows) - formulation.binaries(len(flows)))
            formulation.two_valued += flows.tolist()
            formulation.ends[flows] = 0.0, 1.0
            self._implied.update(follower.multipliers.functions.columns.tolist())

    def _bound_optimal_values(self, needed: list[int]) -> None:
        """Give a range to each optimal value that another node reads, and so may need a big-M."""
        read = {each for slot in needed for each in self._nodes[slot].inputs}
        slots = [
            slot for slot in needed if slot in read and self._nodes[slot].family is OptimalValues
        ]
        if not slots:
            return
        ranges = np.zeros((len(slots), 2))
        ends = self.formulation.ends[self._columns]
        for blocks, terms, members in gathered([self._nodes[slot].item for slot in slots]):
            assert isinstance(blocks, Stack)  # no other is an optimal value in this chain
            weights = np.concatenate([member.weights for member in members])
            np.add.at(ranges, terms, weights[:, None] * value_ranges(blocks, ends))
        for slot, (low, high) in zip(slots, ranges.tolist(), strict=True):
            intersect(self.formulation.ends[self._columns[slot]], low, high)

    def _add_node(self, slot: int, node: Node) -> None:
        """Tie the node's column to its value, by the rule for its family."""
        value = Affine.of(self._columns[[slot]])
        pushed = self._pushed[slot]
        if node.family in (Risks, Chances):
            self._add_scenarios(node, value, pushed)
        elif node.family is OptimalValues:
            self._add_optimal_values(node, value, pushed)
        elif node.family is Quadratic:
            left, right = (each.renumbered(self._columns) for each in node.item[:2])
            self._products.bound(node.name, value, Affine.constants(0.0), left, right, pushed)
        elif node.family is not None and issubclass(node.family, Atom):
            self._add_atom(node, node.family, value, pushed)
        else:
            raise _no_form(node)

    def _add_atom(self, node: Node, atom: type[Atom], value: Affine, pushed: int) -> None:
        """Tie `value` to an atom: by linear rows and binaries at a kink, or else by its formula."""
        formulation = self.formulation
        arguments = self._of(node.item.arguments)
        ends = formulation.ends
        ranges = -largest(-arguments, ends), largest(arguments, ends)
        with suppress(ArithmeticError, ValueError):
            intervals = list(zip(ranges[0].tolist(), ranges[1].tolist(), strict=True))
            intersect(ends[value.columns[0]], *atom.image(intervals, node.item.parameter))
        if atom is Identity:
            formulation.zero(arguments - value)
        elif atom is Complementarity:
            formulation.zero(value)
            if self._implied.isdisjoint(node.inputs):
                formulation.complementary(*(-arguments.take(np.array([at])) for at in (0, 1)))
        elif atom in (Maximum, Absolute):
            pieces = arguments if atom is Maximum else Affine.stack([arguments, -arguments])
            self._add_maximum(pieces, value, pushed)
        else:
            parameter = node.item.parameter
            term = Nonlinear.of_atom(node.name, atom, parameter, arguments, value, signs_of(pushed))
            if term is None:
                raise _no_form(node)
            formulation.add_nonlinear(term)

    def _add_maximum(self, pieces: Affine, value: Affine, pushed: int) -> None:
        """Pushed down, `value` is at least every piece. Pushed up, it is at most the piece that a
        binary chooses."""
        formulation = self.formulation
        room = value.repeated(len(pieces)) - pieces
        if pushed & DOWN:
            formulation.nonpositive(-room)
        if pushed & UP:
            chosen = formulation.binaries(len(pieces))
            formulation.zero(chosen.total() - 1.0)
            formulation.imply(room, -chosen + 1.0)

    def _add_scenarios(self, node: Node, value: Affine, pushed: int) -> None:
        """Tie `value` to a VaR, a CVaR or a probability over scenarios."""
        if node.family is Chances and pushed & UP:
            raise _strict(node.name)
        if not node.item.scenarios.is_flat:
            raise ModelError(
                f"'{node.name}' has a distribution with inner maxima or minima, which has no exact "
                "form. Give a list with one expression for each scenario."
            )
        scenarios = node.item.scenarios
        is_var = node.family is not Chances and not node.item.conditional
        may_miss = is_var and 1 - node.item.level >= scenarios.probabilities.max()
        if may_miss and not scenarios.differ_by_constants:
            self.formulation.admit_binaries()  # before millions of pieces are copied
        scenarios = scenarios.canonical()
        columns = self._columns[scenarios.slots]
        budget = Budget(self._equalities, self._inequalities, columns, self.formulation.ends)
        losses = Losses(self.formulation, scenarios, columns, budget)
        if node.family is Chances:
            losses.probability(value)
        else:
            intersect(self.formulation.ends[value.columns[0]], *losses.range())
            losses.risk(node.item, value, pushed)

    def _add_optimal_values(self, node: Node, value: Affine, pushed: int) -> None:
        """Tie `value` to the weighted sum of the node's optimal values."""
        parts = []
        for member in node.item:
            blocks = member.stack
            if member.blocks is not None:
                blocks = blocks.take(slice(member.blocks.start, member.blocks.stop))
            parts.append(
                optimal_values(self.formulation, blocks, member.weights, self._columns, pushed)
            )
        linear, left, right = (Affine.stack(each) for each in zip(*parts, strict=True))
        self._products.bound(node.name, value, linear.total(), left, right, pushed)


def _replace_approachables(statement: Statement) -> None:
    """Replace each approachable term that is in use by its limit."""
    builder = statement.builder
    pushed = pressures(statement)
    for slot, node in enumerate(builder.nodes[:]):
        if node.family is not Approachables or not pushed[slot]:
            continue
        limit = node.item.limit
        if limit is None:
            raise ModelError(f"'{node.name}' has no exact form. Give it a `limit`.")
        builder.name = node.name
        try:
            form = written(limit, builder, {each: Form(0.0, {each: 1.0}) for each in limit.slots})
        except Unreadable:
            raise ModelError(
                f"The limit of '{node.name}' jumps, so it has no exact form. Write the jump with a "
                "binary variable."
            ) from None
        builder.redefine(slot, form)
    statement.add_domains()
    builder.recompose()


def _strict(name: object) -> ModelError:
    """The refusal of a probability that is pushed down."""
    return ModelError(
        f"'{name}' holds a Probability down. That is a strict inequality, which has no exact form. "
        "Bound the probability of the opposite event from below, with a margin in its threshold."
    )


def _no_form(node: Node) -> ModelError:
    """The refusal of a node that Pyomo's functions cannot write."""
    noun = node.family.noun if node.family else ""
    kind = node.item.parameter if isinstance(getattr(node.item, "parameter", None), str) else noun
    advice = "Write it with those, or solve the model with prox_adc and no `gap`."
    if node.family is NormalShare:
        advice = "Give the probability a constraint of its own, with a constant limit."
    return ModelError(
        f"The {kind} in '{node.name}' has no exact form in Pyomo's functions. {advice}"
    )
