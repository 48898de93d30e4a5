"""The seam between the graph and a kind of term.

A `Family` is a picklable batch of functions `f = lim (g - h)` of some slots. Opening it gives an
`Evaluator`, which one run owns. The atoms of the graph implement the same two classes. What only
some kinds need is in `protocols`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

from pyomo_adc.budget import LAYER
from pyomo_adc.convex.affine import Affine, Indices, Vector
from pyomo_adc.graph.curvature import UNKNOWN
from pyomo_adc.graph.form import Form
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate
from pyomo_adc.parallel import Pool
from pyomo_adc.watch import Watch


@dataclass(frozen=True)
class Context:
    """What a run tells its evaluators."""

    metric: Vector  # by slot: the length in which an envelope measures a variable
    watch: Watch = field(default_factory=Watch)
    pool: Pool | None = None
    exact: bool = False  # a term whose true value has both models is not approximated
    standalone: bool = False  # each program must be complete, with no rows or cuts left for later


class Family(ABC):
    """A batch of terms of one kind. `items` holds what each term gave to `Builder.term`, in
    order."""

    noun: ClassVar[str] = "term"  # for messages
    summable: ClassVar[bool] = False  # whether `summed` can make one term of many
    smooth: ClassVar[bool] = False  # whether it has no kinks
    nests: ClassVar[bool] = False  # whether its inputs may be nodes, and not only variables
    selects: ClassVar[bool] = False  # whether its evaluator is `Selective`

    def __init__(self, items: Sequence[Any], slots: Indices, names: Sequence[object]) -> None:
        self.items = items
        self.slots = slots  # where each term's value goes; also stable ids for rows and columns
        self.names = names  # give one to `str` for its text

    @property
    def work(self) -> float:
        """What one evaluation costs, in the unit of `Budget`."""
        return LAYER + len(self.slots)

    @classmethod
    def summed(cls, items: Sequence[Any], weights: Vector) -> object:
        """For a `summable` family: one item for the sum of `items` with positive `weights`."""
        raise NotImplementedError

    @classmethod
    def composed_curvature(cls, item: Any, curvature: Callable[[Form], int]) -> int:
        """For a family that `nests`: a term's curvature, given that of any form of its inputs."""
        return UNKNOWN

    @classmethod
    def monotone_in(cls, item: Any) -> tuple[Indices, Indices] | None:
        """The inputs that can raise a term as they rise, and those that can lower it; or None if
        only its curvature tells."""
        return None

    @abstractmethod
    def open(self, context: Context) -> Evaluator:
        """An evaluator for one run. A family that keeps no state may return itself."""


class Evaluator(ABC):
    """The mathematics of a family. The first four methods are required.

    A `point` holds the value of every slot; read your inputs from it and keep no reference to
    it. `which` lists terms by their position in the family, ascending.
    """

    @abstractmethod
    def evaluate(self, point: Vector, gamma: Vector) -> Sample:
        """Each term's value and a subgradient at `point`. `gamma` has one entry for each term."""

    @abstractmethod
    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """Add rows that say `upper model <= bound`, with the model centred at `sample`."""

    @abstractmethod
    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """Add rows that say `bound <= lower model`."""

    @abstractmethod
    def gaps(self, centre: Sample, new: Sample, step: Vector) -> tuple[Vector, Vector]:
        """Bounds on `upper - f` and `f - lower` at `new`, for models at `centre`, as (29) needs.

        `step` is the change of every slot. Raise `ModelError` here if a user's claim of
        convexity is seen to be false.
        """

    def change(self, sample: Sample, radius: Vector) -> Vector:
        """The size of each term's change when each slot changes by its `radius`."""
        return sample.slopes.largest(radius)

    def explain(self, sample: Sample, term: int) -> str:
        """A message that names the term at this position, and says why it is not finite."""
        return "a term has no finite value"
