"""The seam between the graph and a kind of term.

A `Family` is a picklable batch of functions `f = lim (g - h)` of some slots. Opening it gives an
`Evaluator`, which one run owns. The atoms of the graph implement the same two classes.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.solution import Solution
from pyomo_adc.parallel import Pool
from pyomo_adc.watch import Watch

if TYPE_CHECKING:
    from pyomo_adc.graph.surrogate import Surrogate


@dataclass(frozen=True)
class Context:
    """What a run tells its evaluators."""

    scales: Vector  # by slot: a variable's unit of length; all ones for the paper's own settings
    watch: Watch = field(default_factory=Watch)
    pool: Pool | None = None
    accelerated: bool = False
    standalone: bool = False  # each program must be complete: `refine` is never called


@dataclass
class Sample:
    """A family at one point. Evaluators may subclass it, to keep what their models need."""

    values: Vector  # g - h; nan or infinite where a term is undefined
    slopes: Affine  # a subgradient of each term, over slots; the constants are zero
    gamma: Vector  # the family's own gamma of each term; zero means the true function


class Family(ABC):
    """Built from the items that terms gave to `Builder.term`, one per term, in order."""

    noun: ClassVar[str] = "term"  # for the log's account of the model
    summable: ClassVar[bool] = False

    def __init__(self, items: Sequence[Any], slots: Indices, names: Sequence[Any]) -> None:
        self.items = items
        self.slots = slots  # where each term's value goes; also stable ids for rows and columns
        self.names = names  # give one to `str` for its text

    @classmethod
    def summed(cls, items: Sequence[Any], weights: Vector) -> Any:
        """For a `summable` family: one item for the sum of `items` with positive `weights`."""
        raise NotImplementedError

    def evidence(self) -> Affine:
        """Functions of slots whose parts are of like size, from which variables get scales."""
        return Affine.stack([])

    @abstractmethod
    def open(self, context: Context) -> Evaluator: ...


class Evaluator(ABC):
    """The mathematics of a family. Only the first four methods are required.

    A `point` holds the value of every slot; read your inputs from it and keep no reference to
    it. `which` lists terms by their position in the family, ascending.
    """

    #: By term: trial steps replace it by its tangent and cuts, since its models are too cautious
    #: or exist only for gamma > 0. None means that the models serve in trial steps too.
    linearised: Mask | None = None
    #: By term: its models are too large to write out, so even a true step builds them from cuts.
    decomposed: Mask | None = None

    @abstractmethod
    def evaluate(self, point: Vector, gamma: Vector) -> Sample: ...

    @abstractmethod
    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """Add rows that say `upper model <= bound`, with the model centred at `sample`."""

    @abstractmethod
    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """Add rows that say `bound <= lower model`."""

    @abstractmethod
    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """`upper - f` and `f - lower` at `new`, for models at `centre`, as (29) needs them.

        `step` is the change of every slot. Raise `ModelError` here if a user's claim of
        convexity is seen to be false.
        """

    def own_gamma(self, gamma: Vector) -> Vector:
        """The family's gamma for the loop's, by term. Zero where no approximation is needed."""
        return np.zeros(len(gamma))

    def smoothness(self, sample: Sample) -> Vector | float:
        """The paper's `l` of Assumption 3, with lengths measured in `Context.scales`."""
        return 0.0

    def drift(self, point: Vector, sample: Sample) -> tuple[Vector | float, Vector | float]:
        """How far each true value may lie above, and below, its approximation.

        Rows are tightened by it: it is the paper's tail sum of alpha-hat.
        """
        return 0.0, 0.0

    def margin(self, point: Vector, sample: Sample) -> Vector | float:
        """The room that a returned point leaves in a row that limits the term, where it can."""
        return 0.0

    def spread(self, sample: Sample, reach: Vector) -> Vector:
        """The size of each term's change when each slot changes by its `reach`."""
        return sample.slopes.largest(reach)

    def ties(self, sample: Sample, upper: Indices, lower: Indices, reach: Vector) -> int:
        """How many other linearisations the models of these terms have, `reach` from here."""
        return 0

    def restrict(self, model: Surrogate) -> None:  # noqa: B027
        """Add the rows known so far to hold wherever the terms are finite (Farkas cuts)."""

    @property
    def restrictions(self) -> int:
        """How many such rows were ever found. The loop re-solves when an evaluation adds some."""
        return 0

    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        """Note the rows that the solution violates and the models left out; True if any.

        The loop then builds and solves the same subproblem again. `new` is the family at the
        solution, or None if the subproblem was unbounded.
        """
        return False

    def search(self, probe: Any) -> None:  # noqa: B027
        """Try other models and starts at a stall, through an `algorithm.probe.Probe`."""

    def explain(self, sample: Sample, term: int) -> str:
        """Why a term is not finite, naming it."""
        return "a term has no finite value"

    def admit_lower(self, which: Indices) -> None:  # noqa: B027
        """Raise `ModelError` if these terms have no lower model."""

    def remark(self) -> str:
        """A sentence that the final message must carry."""
        return ""

    def report(self, point: Vector) -> dict[int, Any]:
        """What `Term._solution` needs at the final point, by the keys from `Reader.key`."""
        return {}


def tangent_gap(centre: Sample, new: Sample, step: Vector) -> Vector:
    """The function minus its tangent at `centre`."""
    return new.values - centre.values - centre.slopes.along(step)
