"""The base of every kind of term: a Pyomo block with its own type, which reads itself."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, NoReturn

import numpy as np
from pyomo.core.base.block import Block, BlockData, SubclassOf
from pyomo.core.base.component import Component
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import Var, VarData
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.pyomoobject import PyomoObject

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.form import Form
from pyomo_adc.reading import markers
from pyomo_adc.reading.changes import Changeable
from pyomo_adc.reading.nodes import ADCTerm_SolveWith_prox_adc
from pyomo_adc.reading.ownership import owner
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Expr, Leaf, Substitution, leaves

#: The `id` of each term whose leaves this thread is listing.
_LISTING: ContextVar[tuple[int, ...]] = ContextVar("listing", default=())


class InnerSolution(NamedTuple):
    """What a term adds to a solution: the values, duals and reduced costs of its own components."""

    values: Iterable[tuple[Leaf, float]] = ()
    duals: Iterable[tuple[ConstraintData, float]] = ()
    #: Each variable, its reduced cost, and the sense of the objective that this refers to.
    reduced_costs: Iterable[tuple[VarData, float, float]] = ()
    #: The term's own constraints are to be evaluated under it.
    substitution: Substitution = Substitution()


class ScenarioValues(NamedTuple):
    """A term `sum_s weights[s] * values[s]`, taken apart by scenario."""

    values: Affine  # a function of slots for each scenario
    weights: Vector


class TermData(Changeable):
    """One term. A kind of term defines `_declare` and `_read`; the rest is optional.

    Its own names start with an underscore, so that all others stay free for the user's components.
    """

    #: The marker is kept in a list, because a block adopts a component assigned to it.
    _marker: Sequence[ConstraintData] = ()

    @property
    def expr(self) -> NumericValue:
        """The term's value, as a Pyomo expression for objectives, constraints and other terms.

        It is a function of the outer variables and mutable Params in the term's data, and follows
        later changes to the term. ``pyo.value`` gives its true value at the variables' current
        values. Of an indexed term, use ``term[index].expr``. Solvers other than ``prox_adc`` refuse
        a model that holds it, until ``adc.majorize`` or ``adc.exact`` is applied.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.x = pyo.Var(initialize=1)
            >>> m.risk = adc.ValueAtRisk(loss=[k * m.x for k in (1, 2, 3, 4)], level=0.75)
            >>> m.limit = pyo.Constraint(expr=m.risk.expr <= 5)
            >>> pyo.value(m.risk.expr)
            3.0
        """
        return ADCTerm_SolveWith_prox_adc(self, self._standing)

    def _refuse_as_number(self, *other: object) -> NoReturn:
        """Stand in for the operators, since a term in an expression lacks its `.expr`."""
        raise ModelError(f"'{self.name}' is a term, not an expression. Write `{self.name}.expr`.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse_as_number
    __truediv__ = __rtruediv__ = __pow__ = __neg__ = __le__ = __ge__ = _refuse_as_number

    def add_component(self, name: str, val: Component) -> None:
        """Add a component as any block does. The name ``expr`` is refused."""
        if name == "expr":
            raise ModelError(f"'{self.name}.expr' stands for the term's value. Use another name.")
        super().add_component(name, val)

    def activate(self) -> None:
        """Activate the term. An exposed follower then constrains the model again."""
        super().activate()
        markers.update_marker(self)

    def deactivate(self) -> None:
        """Deactivate the term. An exposed follower then stops constraining the model."""
        super().deactivate()
        markers.update_marker(self)

    def _declare(self, **arguments: Any) -> None:
        """Check and store the keyword arguments.

        Store expressions and never rules, since after `clone()` a rule still sees the old model.
        """
        raise NotImplementedError

    def _read(self, reader: Reader) -> Form:
        """Add the term's nodes to the reader's builder, and return its value as a function of
        slots."""
        raise NotImplementedError

    def _has_scenarios(self) -> bool:
        """Whether it may stand for its values by scenario, as the loss of a risk term."""
        return False

    def _read_scenarios(self, reader: Reader) -> ScenarioValues:
        """Read the term's value in each scenario. It is called only if `_has_scenarios`."""
        raise NotImplementedError

    def _holds(self) -> Iterable[object]:
        """Return the term's data, as `leaves` takes it. By default the term is read to find its
        variables."""
        reader = Reader()
        with contextlib.suppress(ModelError), reader.entered(self, Substitution()):
            self._read(reader)
        return reader.met

    def _leaves(self) -> list[Leaf]:
        """Return the variables and mutable Params in the term's data, its own variables
        included."""
        listing = _LISTING.get()
        if id(self) in listing or not self._is_declared:  # it holds itself, or nothing yet
            return []
        token = _LISTING.set((*listing, id(self)))
        try:
            return leaves(self._holds())
        finally:
            _LISTING.reset(token)

    def _variables(self) -> list[VarData]:
        """Return the term's own variables: those declared on it, and those that it lists in
        `inner=`."""
        declared = self.component_objects(Var, descend_into=SubclassOf(Block))
        return [variable for variable in leaves([*declared, *self._listed]) if self._owns(variable)]

    def _owns(self, leaf: Leaf) -> bool:
        """Whether a leaf is one of the term's own variables."""
        return leaf.is_variable_type() and owner(leaf) is self

    def _inputs(self) -> list[Leaf]:
        """Return the outer variables and mutable Params that the term's value depends on."""
        return [x for x in self._leaves() if not self._holds_within(x)]

    def _holds_within(self, leaf: Leaf) -> bool:
        """Whether a leaf is a variable of this term, or of one that is declared on it."""
        term = owner(leaf) if leaf.is_variable_type() else None
        return term is self or (term is not None and self._encloses(term))

    def _encloses(self, term: BlockData) -> bool:
        """Whether another term is declared on this one, at any depth."""
        above = term.parent_block()
        while above is not None and above is not self:
            above = above.parent_block()
        return above is self

    def _constrain(self, reader: Reader) -> None:
        """Add rows to the outer model. It is called for every active term, used or not."""

    def _solution(self, reading: Any, report: Any) -> InnerSolution:
        """Return what to load into the term's own components with the final point.

        `reading` is what `_read` gave to `Reader.key`, and `report` is what the family filed under
        that key. Each kind of term chooses their types.
        """
        return InnerSolution()

    def _unreported_solution(
        self, reading: Any, values: Vector, with_prices: bool
    ) -> InnerSolution | None:
        """Return what `_solution` would, at these values of the slots, if no family has filed a
        report. Duals and reduced costs are needed only `with_prices`. None asks for
        `_unused_solution`, which reads the term again."""
        return None

    def _constraints_at(self, reading: Any, rows: Sequence[int]) -> list[ConstraintData]:
        """Return the user's constraints behind some rows of the term's inner problem."""
        return []

    def _unused_solution(self) -> InnerSolution:
        """Return what to load into a term that the model does not use, at the variables' current
        values."""
        return InnerSolution()

    def _value(self) -> float:
        """Return the term's true value at the variables' current values, with no substitution."""
        with np.errstate(all="ignore"):
            return Reader().value(ADCTerm_SolveWith_prox_adc(self))

    def _range(self, reader: Reader) -> tuple[float, float]:
        """Return bounds on the term's value, wherever it has one within the variables' bounds."""
        return -math.inf, math.inf

    @contextlib.contextmanager
    def _frozen(self, substitution: Substitution | None = None) -> Iterator[Reader]:
        """Yield a reader of the term's data that takes the outer variables at their current
        values."""
        reader = Reader(frozen=True)
        with np.errstate(all="ignore"), reader.entered(self, substitution or Substitution()):
            yield reader

    def _like(self) -> Expr:
        """Return an expression that has the term's units."""
        return 1.0

    def _given(self, argument: object, *before_index: object) -> Any:
        """Return an argument's value for this term. A rule is called with `(parent, *before_index,
        *index)`."""
        if not callable(argument) or isinstance(argument, PyomoObject):
            return argument
        index = self.index() if self.parent_component().is_indexed() else ()
        index = index if isinstance(index, tuple) else (index,)
        return argument(self.parent_block(), *before_index, *index)

    def _given_number(self, argument: object, name: str) -> Any:
        """Do as `_given` does for a number, which may also come by index from a dict, a Param or a
        Series."""
        given = self._given(argument)
        by_index = isinstance(given, Component) and given.is_indexed()
        if by_index or isinstance(given, Mapping) or hasattr(given, "axes"):
            try:
                return given[self.index()]
            except KeyError:
                raise ModelError(f"The {name} has no entry for '{self.name}'. Add one.") from None
        return given


def _declare(block: TermData, *index: Hashable) -> None:
    """Declare one term from its component's keyword arguments. This is the rule of every `Term`
    block, and pickles refer to it by this module and name."""
    arguments = block.parent_component()._arguments
    if not arguments:
        raise ModelError(
            f"'{block.name}' was not in the index set when its terms were declared. Declare them "
            "again on the whole set."
        )
    block._is_declared = False
    block._declare(**arguments)
    del block._is_declared
    markers.update_marker(block)
