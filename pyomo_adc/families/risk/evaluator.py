"""What the evaluators of terms on scenarios have in common."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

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
