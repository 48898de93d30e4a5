"""A user's own approachable function: formulas for `g` and `h` in the variables and `gamma`.

At each `gamma` the formulas are replayed into a graph of their own, whose models serve as the
terms' models. The true value is the formula of the limit, or else the value at the last `gamma`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.convex.conditioning import positive
from pyomo_adc.errors import ModelError
from pyomo_adc.graph.builder import Builder
from pyomo_adc.graph.composition import expand, write_models
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph, error_above
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Context, Evaluator, Family
from pyomo_adc.graph.form import Form, add, stack
from pyomo_adc.graph.formula import Formula
from pyomo_adc.graph.protocols import Approximating, Curved, Expandable, Reporting, Restricted
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.graph.vouched import convex_part

GAMMA = -1  # the slot that stands for gamma in a formula
COARSE_GAMMA = 0.5  # at which the pieces are not yet steep


class Approximations(NamedTuple):
    """One term of `Approachables`: the formulas of `g` and `h` as lists of summands, and that of
    the limit if it is known. `drift * gamma` bounds the approximation's error."""

    g: list[Formula]
    h: list[Formula]
    limit: Formula | None
    drift: float | None
    intervals: dict[int, tuple[float, float]]  # the bounds of its variables, by slot
    gamma: float  # for the value without a limit, until the loop gives one
    key: int  # under which `report` gives its last gamma


class Level:
    """The terms `g - h` at one vector of gammas, as `functions` of the slots of their own `graph`.
    `domain` holds the affine conditions `<= 0` of their logs and powers, in the outer slots."""

    def __init__(self, family: Approachables, gamma: Vector) -> None:
        builder = Builder()
        given = {s: Form(0.0, {builder.variable(ends): 1.0}) for s, ends in family.inputs.items()}
        forms = []
        for item, name, own in zip(family.items, family.names, gamma.tolist(), strict=True):
            builder.name = name
            given[GAMMA] = Form(own)
            g = convex_part(builder, item.g, given, f"g of '{name}'")
            h = convex_part(builder, item.h, given, f"h of '{name}'")
            forms.append(builder.lowered(add([g, h.scaled(-1.0)])))
        self.gamma = gamma
        self.functions = stack(forms)
        self.graph = builder.graph(self.functions.columns)
        affine = [entry for entry in builder.domains.values() if builder.is_affine(entry[0])]
        self.domain = -stack([form for form, _, _ in affine]).renumbered(family.columns)
        self.domain_names = [f"the domain of {what} in {name}" for _, what, name in affine]


class Approachables(Family):
    """`f(x) = lim g(x, gamma) - h(x, gamma)` as `gamma` falls, with `g` and `h` convex in `x`.

    At each `gamma` the upper model is `g` less the tangent of `h`, and the lower model is the
    tangent of `g` less `h`, as in (26). Where a formula nests functions, the composition rule gives
    its models.
    """

    noun = "approachable function"

    def __init__(
        self, items: Sequence[Approximations], slots: Indices, names: Sequence[object]
    ) -> None:
        super().__init__(items, slots, names)
        self.inputs = {slot: ends for item in items for slot, ends in item.intervals.items()}
        self.columns = np.array(list(self.inputs), dtype=np.intp)
        Level(self, np.full(len(items), COARSE_GAMMA))  # refuses what has no rule, before any solve

    def open(self, context: Context) -> Evaluator:
        return ApproachableEvaluator(self, context)


@dataclass
class NestedSample(Sample):
    """A sample with the evaluation of the terms' own graph at its `level`."""

    level: Level
    inner: Evaluation
    coarse: Evaluation | None = None  # the same at `COARSE_GAMMA`, once `change` has asked for it


class ApproachableEvaluator(Evaluator, Approximating, Curved, Expandable, Reporting, Restricted):
    """Evaluates and models the terms through their own graph, which it rebuilds for each gamma."""

    def __init__(self, family: Approachables, context: Context) -> None:
        self._family = family
        self._context = context
        self._drift = np.array([item.drift or 0.0 for item in family.items])
        self._open(np.full(len(self._drift), COARSE_GAMMA))
        self._coarse = self._level, self._graph
        self._open(np.array([item.gamma for item in family.items]))

    def own_gamma(self, gamma: Vector) -> Vector:
        return np.minimum(gamma, 1.0)

    def evaluate(self, point: Vector, gamma: Vector) -> NestedSample:
        """`g - h` at `gamma`. At zero the value is that of the limit, if there is one; the slopes,
        and any other value, are those at the last positive gamma."""
        wanted = np.where(gamma > 0, gamma, self._level.gamma)
        if (wanted != self._level.gamma).any():
            self._open(wanted)
        level = self._level
        inner = self._graph.evaluate(point[self._family.columns])
        values = level.functions(inner.values)
        for term, item in enumerate(self._family.items):
            if item.limit is not None and not gamma[term]:
                values[term] = item.limit.value(point[item.limit.slots])
        # The inner graph's variables come first, in the order of `columns`.
        slopes = inner.tangents(level.functions).renumbered(self._family.columns)
        return NestedSample(values, slopes, gamma, level, inner)

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._at_most(model, sample, which, bound, 1.0)

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        self._at_most(model, sample, which, bound, -1.0)

    def domain(self) -> tuple[Affine, list[str]]:
        return self._level.domain, self._level.domain_names

    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """The chain rule: the terms' own graph is expanded on the changes of its inputs."""
        assert isinstance(sample, NestedSample)
        outer = self._family.columns
        inputs = expansion.of(Affine.of(outer))
        nested = expand(sample.inner, expansion.local, expansion.blur[outer], inputs)
        expansion.blur[self._family.slots] = nested.blur_of(sample.level.functions)
        return nested.of(sample.level.functions)

    def modulus(self, sample: Sample) -> float:
        """Zero: `gamma` is inside the formulas, so `smoothness` has measured its effect."""
        return 0.0

    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """How far the gradients in the terms' own graph have turned, carried up to each term."""
        assert isinstance(centre, NestedSample)
        assert isinstance(new, NestedSample)
        turns = centre.inner.turns(new.inner, lengths[self._family.columns])
        turns = centre.inner.carried(turns)
        functions = centre.level.functions
        return np.array([error_above(functions, turns), error_above(-functions, turns)])

    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """The gaps of the models in the terms' own graph, carried up to each term."""
        assert isinstance(centre, NestedSample)
        assert isinstance(new, NestedSample)
        gaps = centre.inner.carried(centre.inner.gaps(new.inner))
        functions = centre.level.functions
        return error_above(functions, gaps), error_above(-functions, gaps)

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector, Vector]:
        """`drift * gamma` on both sides, with the user's constant; zero if none was given."""
        return self._drift * sample.gamma, self._drift * sample.gamma

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """The change at `COARSE_GAMMA`, since a steep approximation would excuse large violations
        of a constraint on the true value."""
        assert isinstance(sample, NestedSample)
        level, graph = self._coarse
        sample.coarse = sample.coarse or graph.evaluate(sample.inner.x)
        return level.functions.largest(sample.coarse.change(radius[self._family.columns]))

    def explain(self, sample: Sample, term: int) -> str:
        return f"'{self._family.names[term]}' has no finite value"

    def report(self, point: Vector) -> dict[int, object]:
        """The last positive gamma of each term."""
        return {item.key: g for item, g in zip(self._family.items, self._level.gamma, strict=True)}

    def remark(self) -> str:
        for term, item in enumerate(self._family.items):
            if item.limit is None:
                name = self._family.names[term]
                gamma = self._level.gamma[term]
                return f"'{name}' has no limit, so its value is that at gamma = {gamma:.3g}."
        return ""

    def _open(self, gamma: Vector) -> None:
        """Build and open the terms' own graph at these gammas."""
        self._level = Level(self._family, gamma)
        context = Context(np.ones(self._level.graph.size), self._context.watch)
        self._graph = OpenGraph(self._level.graph, context)

    def _at_most(
        self, model: Surrogate, sample: Sample, which: Indices, bound: Affine, sign: float
    ) -> None:
        """Add `sign * model <= sign * bound`: the upper model for a sign of 1, the lower for -1."""
        assert isinstance(sample, NestedSample)
        if not sample.gamma[which].all():
            name = self._family.names[which[0]]
            raise ModelError(f"'{name}' has no models at gamma = 0. Give a gamma above 0.")
        outer = self._family.columns
        inner = sample.inner
        key = model.key(f"{sign}/")
        radius = inner.change(model.radius[outer])
        radius = np.where(radius > 0, radius, positive(model.radius[self._family.slots].min()))
        columns = model.above(Affine.of(outer)).columns
        nested = Surrogate(model.program, inner.values, inner.graph.variables, columns, radius, key)
        nested.second_order = model.second_order
        body = nested.above(sample.level.functions.take(which) * sign) - bound * sign
        model.program.nonpositive(key, body, which)
        write_models(nested, inner)
