"""Evaluating a term on data that the solver has not seen."""

from __future__ import annotations

from contextlib import AbstractContextManager
from numbers import Real
from typing import NamedTuple, NoReturn

import numpy as np

from pyomo_adc.errors import ModelError
from pyomo_adc.reading.changes import trying
from pyomo_adc.reading.container import Term
from pyomo_adc.reading.term import TermData

PERCENT = 100  # users read levels as percentages, and may give one by mistake


class Estimate(NamedTuple):
    """A term's value on other data, with a confidence interval for its true value.

    Attributes:
        value: The value on the new data.
        lower: The interval's lower end. It is ``-inf`` if there are too few scenarios for one.
        upper: Its upper end, or likewise ``inf``.
        exceeded: For a ``ValueAtRisk``, the share of the new scenarios that are worse than the VaR
            on the term's own data, weighted by their probabilities. It is None for other terms.
    """

    value: float
    lower: float
    upper: float
    exceeded: float | None = None

    @classmethod
    def within(cls, value: float, ends: tuple[float, float], factor: float = 1.0) -> Estimate:
        """`factor` times a value and its interval, which is widened to hold it."""
        points = [float(factor * point) for point in (value, *ends)]
        return cls(points[0], min(points), max(points))


class HeldOut(TermData):
    """The part of a term that takes `out_of_sample`. Each kind of term defines `_estimate`."""

    def out_of_sample(self, confidence: float = 0.95, **data: object) -> Estimate:
        """Evaluate the term on other data, at the variables' current values. It stays as it was.

        The interval takes the new scenarios for independent draws that had no part in choosing
        those values. It is exact for a probability and a VaR on equally likely scenarios, and
        otherwise approximate. A ``Normal`` has no sampling error, so both ends are its value.

        Args:
            confidence: The chance that the interval holds the true value, in (0, 1).
            **data: What ``set_data`` takes, such as ``loss=``, ``gain=`` or ``stacked=``. A new
                loss or gain drops the term's ``probabilities``.

        Returns:
            The named tuple ``(value, lower, upper, exceeded)``.

        Raises:
            ModelError: If ``set_data`` or an evaluation would refuse the data, if ``confidence``
                is not in (0, 1), or if the term is an ``OptimalValue`` that is not stacked.

        Example:
            >>> import pyomo.environ as pyo
            >>> import pyomo_adc as adc
            >>> m = pyo.ConcreteModel()
            >>> m.risk = adc.ValueAtRisk(loss=range(1, 11), level=0.8)
            >>> m.risk.out_of_sample(loss=range(1, 33))
            Estimate(value=26.0, lower=21.0, upper=31.0, exceeded=0.75)
        """
        self._require_constructed()
        if not isinstance(confidence, Real):
            raise ModelError(
                f"The confidence for '{self.name}' has type {type(confidence).__name__}. Give a "
                "number such as 0.95, and give the new data by keyword, as to set_data."
            )
        if not 0 < confidence < 1:
            meant = float(confidence) / PERCENT if 1 < confidence < PERCENT else 0.95
            raise ModelError(
                f"The confidence for '{self.name}' is {confidence}, not in (0, 1). Give one such "
                f"as {meant:g}."
            )
        try:
            with np.errstate(invalid="ignore"):  # a scenario without an optimum is infinite
                return self._on(data, float(confidence))
        except ModelError as error:  # one about an array does not know its term
            raise ModelError(f"Cannot evaluate '{self.name}' out of sample. {error}") from None

    def _on(self, data: dict[str, object], confidence: float) -> Estimate:
        """The estimate while the term holds `data`."""
        with self._trying(data):
            return self._estimate(confidence)

    def _trying(self, data: dict[str, object]) -> AbstractContextManager[None]:
        """A context in which the term holds `data`."""
        return trying(self, data)

    def _estimate(self, confidence: float) -> Estimate:
        """The value on the data that the term holds now, with its interval."""
        raise NotImplementedError

    def _require_constructed(self) -> None:
        if not self.parent_component().is_constructed():
            raise ModelError(
                f"'{self.name}' has no data yet. Use the term of a ConcreteModel, or that of the "
                "model which create_instance() returns."
            )


class HeldOutTerm(Term):
    """The component of such terms. A scalar one takes its member's methods instead of these."""

    def out_of_sample(self, confidence: float = 0.95, **data: object) -> NoReturn:
        """An indexed term has no value of its own. Use ``term[index].out_of_sample``."""
        raise ModelError(
            f"'{self.name}' is indexed. Call {self.name}[index].out_of_sample(...). If its members "
            "are scenarios, give it as the `loss` of a risk term's out_of_sample."
        )
