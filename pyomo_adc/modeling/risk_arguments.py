"""Declaring and changing the arguments of a risk term."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from types import MappingProxyType
from typing import Any, ClassVar, TypeAlias

from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.expr.numvalue import NumericValue
from pyomo.core.expr.relational_expr import RelationalExpression

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling import data
from pyomo_adc.modeling.given import Numbers, is_indexed, keyed
from pyomo_adc.modeling.held_out import HeldOut
from pyomo_adc.modeling.hints import Expressions, Scalar
from pyomo_adc.modeling.labels import Labels
from pyomo_adc.modeling.law_algebra import Law
from pyomo_adc.modeling.laws import Normal
from pyomo_adc.reading.term import TermData

#: What `loss` and `gain` take.
Losses: TypeAlias = Expressions | Law | TermData | Callable[..., Expressions | Law | TermData]


class RiskArguments(HeldOut):
    """The arguments of a term on losses or gains.

    `_parts` holds the outcomes, the level or threshold, and the probabilities. `_sign` is 1 for a
    loss and -1 for a gain, so `_sign` times an outcome is always a loss.
    """

    _parameter: ClassVar[str]  # the keyword of its level or threshold

    def _check_parameter(self) -> None:
        """Raise `ModelError` if the level or threshold is seen to be wrong before any reading."""
        raise NotImplementedError

    def _declare(self, **arguments: object) -> None:
        self._parts: list[Any] = [None, None, None]
        self._store(arguments)

    @contextmanager
    def _changed(self, changes: dict[str, object]) -> Iterator[None]:
        self._store(changes)
        yield

    def _trying(self, data: dict[str, object]) -> AbstractContextManager[None]:
        """A new loss or gain drops the old probabilities, unless `data` has its own."""
        if "loss" in data or "gain" in data:
            data = {"probabilities": None, **data}
        return super()._trying(data)

    def _store(self, given: dict[str, object]) -> None:
        """Take the arguments that are given, and keep the others."""
        outcomes, parameter, probabilities = self._parts
        if "loss" in given or "gain" in given:
            outcomes = self._outcomes(given.get("loss"), given.get("gain"))
        if "probabilities" in given:
            probabilities = self._given(given["probabilities"])
            if probabilities is not None:
                probabilities = Numbers(probabilities, f"{self.name}'s probabilities")
        if self._parameter in given:
            parameter = self._given_number(given[self._parameter], self._parameter)
        if probabilities is not None and isinstance(outcomes, Normal):
            raise ModelError(
                f"'{self.name}' has a Normal distribution, so no scenarios. Give "
                "probabilities=None."
            )
        # In a list, because a block adopts any component that is assigned to it.
        self._parts = [outcomes, parameter, probabilities]
        self._check_parameter()

    def _outcomes(
        self, loss: object, gain: object
    ) -> Law | TermData | IndexedComponent | tuple[Labels, list[Scalar]]:
        """The loss or the gain as it is stored: a distribution, a stacked term, an indexed
        component, or a pair of labels and entries. This also sets `_sign`."""
        if (loss is None) == (gain is None):
            raise ModelError(f"'{self.name}' needs exactly one of `loss` and `gain`. Give one.")
        self._sign = 1.0 if gain is None else -1.0
        what = f"The {'loss' if gain is None else 'gain'} of '{self.name}'"
        outcomes = self._given(gain if loss is None else loss)
        if isinstance(outcomes, Law) or is_indexed(outcomes):
            return outcomes
        if isinstance(outcomes, TermData) and outcomes._has_scenarios():
            return outcomes
        if isinstance(outcomes, NumericValue | TermData):
            by_scenario = " One term covers all scenarios, so do not index it by scenario."
            raise ModelError(
                f"{what} is one expression. Give a list, dict or indexed Expression with one for "
                "each scenario; an indexed or stacked term itself, without `.expr`; or adc.Sampled "
                f"or adc.Normal.{by_scenario if self.parent_component().is_indexed() else ''}"
            )
        if getattr(outcomes, "ndim", 1) > 1:  # a DataFrame would give its columns' labels
            raise ModelError(
                f"{what} is a table. Give adc.Sampled(table, variables), or one column with an "
                "entry for each scenario."
            )
        is_relation = isinstance(outcomes, RelationalExpression)
        labels, entries = keyed([outcomes] if is_relation else outcomes, what)
        if any(isinstance(entry, RelationalExpression) for entry in entries):
            raise ModelError(
                f"{what} is a condition, not a quantity. For the event `a <= b`, give the loss "
                "`a - b` and compare it with 0."
            )
        return labels, entries

    def _current(self) -> dict[str, object]:
        outcomes, parameter, probabilities = self._parts
        if isinstance(outcomes, tuple):
            outcomes = _read_only(*outcomes)
        if probabilities is not None:
            found = data.vector(probabilities.read())
            probabilities = _read_only(found.labels[0], found.values.tolist())
        return {
            "loss": outcomes if self._sign > 0 else None,
            "gain": outcomes if self._sign < 0 else None,
            self._parameter: parameter,
            "probabilities": probabilities,
        }

    @classmethod
    def _merged(cls, arguments: dict[str, object], changes: dict[str, object]) -> dict[str, object]:
        """A new loss takes the place of a gain, and the reverse."""
        if changes.get("loss") is not None or changes.get("gain") is not None:
            arguments = arguments | {"loss": None, "gain": None}
        return arguments | changes

    def _holds(self) -> list[object]:
        outcomes, *numbers = self._parts
        if isinstance(outcomes, tuple) or is_indexed(outcomes):
            entries = outcomes[1] if isinstance(outcomes, tuple) else outcomes.values()
            return [*map(as_expression, entries), *numbers]
        return [as_expression(outcomes), *numbers]


def as_expression(outcome: TermData | Scalar) -> Scalar:
    """A term's `expr`. Anything else stays as it is."""
    return outcome.expr if isinstance(outcome, TermData) else outcome


def _read_only(
    labels: Labels, entries: list[Scalar]
) -> Sequence[Scalar] | Mapping[Hashable, Scalar]:
    """The entries as a tuple or a read-only dict, since an edit of a copy would silently do
    nothing."""
    if labels is None:
        return tuple(entries)
    return MappingProxyType(dict(zip(labels, entries, strict=True)))
