"""What the families and the evaluators of terms on scenarios have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from pyomo_adc.convex.affine import Affine, Indices
from pyomo_adc.convex.solution import Solution
from pyomo_adc.families.risk.writer import Writer
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.protocols import (
    Approximating,
    Expandable,
    Lazy,
    Searching,
    Selective,
    Smoothable,
)
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


class ScenarioFamily(Family):
    """A family whose items are named tuples with the field `scenarios`."""

    nests = True
    selects = True

    def __init__(self, items: Sequence[Any], slots: Indices, names: Sequence[object]) -> None:
        canonical = [item._replace(scenarios=item.scenarios.canonical()) for item in items]
        super().__init__(canonical, slots, names)

    @property
    def work(self) -> float:
        return super().work + sum(item.scenarios.work for item in self.items)

    @classmethod
    def monotone_in(cls, item: Any) -> tuple[Indices, Indices]:
        return item.scenarios.signed


class ScenarioEvaluator(
    Evaluator, Approximating, Expandable, Lazy, Searching, Selective, Smoothable
):
    """An evaluator whose models are windows of scenarios, which its `writer` writes and refines."""

    def __init__(self, family: Family, context: Context, writer: Writer) -> None:
        self._names = family.names
        self._slots = family.slots
        self._context = context
        self._writer = writer
        self._softness = 0.0

    @contextmanager
    def smoothed(self, softness: float) -> Iterator[None]:
        self._softness = softness
        try:
            yield
        finally:
            self._softness = 0.0

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._writer.upper(model, sample, which, bound)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._writer.lower(model, sample, which, bound)

    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        return self._writer.refine(model, solution, new)

    def explain(self, sample: Sample, term: int) -> str:
        return f"a loss of '{self._names[term]}' has no finite value"
