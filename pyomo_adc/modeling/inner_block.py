"""Declaring and changing the block of an `OptimalValue`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import Component
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.base.var import VarData
from pyomo.core.pyomoobject import PyomoObject

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling.hints import Scalar
from pyomo_adc.modeling.linking import Linking, link_to_outer
from pyomo_adc.modeling.stacked import Stacked
from pyomo_adc.reading import ownership
from pyomo_adc.reading.substitution import Substitution
from pyomo_adc.reading.term import TermData

SETTINGS = ("expose", "lipschitz", "stacked", "assume_convex")

#: What `inner` takes.
Listed: TypeAlias = pyo.Var | VarData | Iterable[pyo.Var | VarData]


class InnerBlock(TermData):
    """The arguments of an `OptimalValue`, and the components that they put on it."""

    _keywords = ("rule", "link", *SETTINGS, "inner")
    _assignable = SETTINGS
    _numbers = ("expose", "lipschitz", "assume_convex")
    _assumes_convex = False
    _stacked: Stacked | None = None
    _linking: Linking | None = None

    def _declare(self, **arguments: object) -> None:
        self._links: list[tuple[VarData, Scalar]] = []
        self._settle(arguments)
        self._build(arguments["rule"])
        self._link(arguments["link"])

    def __getattr__(self, name: str) -> Any:
        """A setting that is None is no attribute, so that `hasattr` leaves its name to the user."""
        if name in SETTINGS and (not self._is_declared or self._current()[name] is None):
            return BlockData.__getattr__(self, name)
        return super().__getattr__(name)

    def _is_argument(self, name: str, value: object) -> bool:
        """An assignment is no change of a setting if it declares a component, is made within the
        rule, or overwrites an attribute of the user's own."""
        is_new = isinstance(value, Component) and value.parent_block() is None
        return not is_new and name not in vars(self) and super()._is_argument(name, value)

    def _current(self) -> dict[str, object]:
        return {
            "expose": self._exposed,
            "lipschitz": self._lipschitz[0],
            "stacked": self._stacked,
            "assume_convex": self._assumes_convex,
        }

    @contextmanager
    def _changed(self, changes: dict[str, object]) -> Iterator[None]:
        """A new rule empties the block and keeps the link. A new link undoes the old one first."""
        link = changes.get("link", self._linking and self._linking.link)
        with ExitStack() as undoing:
            if "rule" in changes:
                undoing.enter_context(self._emptied())
            elif "link" in changes:
                undoing.enter_context(self._unlinked())
            self._settle(changes)
            self._is_declared = False
            self._build(changes.get("rule"))
            del self._is_declared
            if "rule" in changes or "link" in changes:
                self._link(link)
            self._check_stacked(any(self.component_map()))
            yield

    @contextmanager
    def _emptied(self) -> Iterator[None]:
        """Remove the block's components, and put them back if the body raises."""
        before = dict(self.component_map().items())
        was_exposed = self._exposed
        self._remove_components()
        try:
            yield
        except BaseException:
            self._remove_components()
            for name, component in before.items():
                self.add_component(name, component)
            raise
        if was_exposed:
            ownership.retire(self, self.name)

    def _remove_components(self) -> None:
        for name in list(self.component_map()):
            self.del_component(name)

    @contextmanager
    def _unlinked(self) -> Iterator[None]:
        """Undo the link, and make it again if the body raises."""
        before = self._linking
        self._link(None, undo=True)
        try:
            yield
        except BaseException:
            self._link(before and before.link, undo=True)
            if before is not None and self._linking is not None:
                before.expressions[:] = self._linking.expressions
            raise

    def _settle(self, given: dict[str, object]) -> None:
        """Store the given arguments other than `rule` and `link`, which add components."""
        if "expose" in given:
            self._exposed = self._given_flag(given["expose"], "expose")
        if "assume_convex" in given:
            self._assumes_convex = self._given_flag(given["assume_convex"], "assume_convex")
        if "lipschitz" in given:
            self._lipschitz = [self._given_number(given["lipschitz"], "lipschitz")]
        if "stacked" in given:
            self._stacked = self._given(given["stacked"])
        if "inner" in given:
            self._list(self._given(given["inner"]))
        self._check_stacked(given.get("rule") is not None or bool(given.get("link")))

    def _given_flag(self, argument: object, name: str) -> bool:
        """The value of a flag for this term. Anything but a bool would be true by accident."""
        given = self._given_number(argument, name)
        if isinstance(given, pyo.Param) and not given.mutable:
            given = given.value
        if not isinstance(given, bool | np.bool_):
            shown = given if isinstance(given, PyomoObject) else repr(given)
            raise ModelError(f"`{name}` of '{self.name}' is {shown}. Give True or False.")
        return bool(given)

    def _check_stacked(self, has_components: bool) -> None:
        """Refuse a `stacked` that is no `Stacked`, or that comes with another way to state the
        problem."""
        if self._stacked is None:
            return
        others = has_components or self._exposed or self._listed
        if others or not isinstance(self._stacked, Stacked):
            raise ModelError(
                f"`stacked` of '{self.name}' takes an adc.Stacked, and no rule, link, inner or "
                "expose. Drop those; on an existing term, give rule=None to empty its block."
            )

    def _list(self, inner: object) -> None:
        """Claim the variables in `inner` as this term's own, unless another term has them."""
        listed = ComponentSet(() if inner is None else self._variables_in(inner))
        for entry in listed:
            for variable in entry.values() if entry.is_indexed() else (entry,):
                other = ownership.owner(variable)
                if other is not None and other is not self:
                    raise ModelError(
                        f"`inner` of '{self.name}' lists '{variable.name}', an inner variable of "
                        f"'{other.name}'. Give each term its own; for indexed terms, give a rule."
                    )
        ownership.claim(self, listed)
        self._listed = listed or ()

    def _variables_in(self, inner: Any) -> Iterator[pyo.Var | VarData]:
        """The Vars and members in `inner`. A whole Var stays whole, so that members which are added
        later count."""
        if isinstance(inner, IndexedComponent_slice):
            yield from self._variables_in(list(inner))
        elif getattr(inner, "ctype", None) is pyo.Var and inner.parent_block() is not None:
            yield from inner.values() if inner.is_reference() else (inner,)
        elif isinstance(inner, Iterable) and not isinstance(inner, str | Component):
            for entry in inner.values() if isinstance(inner, Mapping) else inner:
                yield from self._variables_in(entry)
        else:
            raise ModelError(
                f"`inner` of '{self.name}' holds `{inner}`, which is no variable of the model. "
                "Give a Var, or a list of Vars and their members."
            )

    def _build(self, rule: object) -> None:
        """Call the rule on this block. If it gives another block, take over a copy of its
        components."""
        index = self.index() if self.parent_component().is_indexed() else ()
        made = rule
        if callable(rule) and not isinstance(rule, BlockData):
            made = rule(self, *(index if isinstance(index, tuple) else (index,)))
        if isinstance(made, BlockData) and made is not self:
            if not made.parent_component().is_constructed():
                raise ModelError(
                    f"The rule of '{self.name}' returned an abstract model. Return an instance."
                )
            self.transfer_attributes_from(made.clone())
            if isinstance(vars(self).get("solutions"), ModelSolutions):
                del self.solutions  # they refer to the copy, which is gone
        elif made is not None and made is not self:
            raise ModelError(
                f"The rule of '{self.name}' returned `{made}`. Declare the inner variables, "
                "constraints and an Objective on the block that it is given, and return nothing "
                "or a Block."
            )

    def _link(self, link: object, undo: bool = False) -> None:
        """Apply a link, or None for none. With `undo`, the block's present link is taken out
        first."""
        if undo and self._linking is not None:
            self._linking.undo(self)
        self._linking = None
        if link is not None:
            self._linking = link_to_outer(self, self._given(link))
        self._links = [] if self._linking is None else self._linking.variables

    def _linked_values(self, substitution: Substitution) -> list[tuple[VarData, float]]:
        """Each linked variable, with the value of what it stands for."""
        with substitution.evaluated():
            return [(v, pyo.value(outer)) for v, outer in self._links if not v.fixed]
