"""What an `Evaluator` may offer beyond its four methods. It subclasses those that it needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


class Approximating(ABC):
    """Its terms are limits of approximations, as `gamma` falls to zero."""

    @abstractmethod
    def own_gamma(self, gamma: Vector) -> Vector:
        """The family's gamma for the loop's, by term. Zero where no approximation is needed."""

    @abstractmethod
    def drift(self, point: Vector, sample: Sample) -> tuple[Vector | float, Vector | float]:
        """How far each true value may lie above, and below, its approximation.

        Rows are tightened by it: it is the paper's tail sum of alpha-hat.
        """

    def modulus(self, sample: Sample) -> float:
        """The `l` of Assumption 3 that the approximation itself brings: `1 / gamma`."""
        return float(1 / sample.gamma[sample.gamma > 0].min(initial=np.inf))


class Curved(ABC):
    """Its inexact model bends away from the function, which slows the paper's steps."""

    @abstractmethod
    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """By side and term, the `l` of Assumption 3 times the length of the step: how far the
        gradient that the model leaves out has turned, with slots measured in `lengths`."""


class Expandable(ABC):
    """It knows its kinks and second derivatives. Otherwise the audit samples its gradients."""

    @abstractmethod
    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """Each term's change, as a function of the local model's columns."""

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask | None:
        """The terms that their second-order expansions describe while slots move by `radius`."""
        return None


class Selective(ABC):
    """Near any point, its terms depend on only a few of their inputs."""

    @abstractmethod
    def selected(self, sample: Sample, blur: Vector) -> Indices:
        """The slots that they depend on while each moves by its `blur`."""


class Linearised:
    """Steps may replace its terms by tangents and cuts."""

    #: By term: trial steps do, since its models are too cautious or too costly.
    linearised: Mask
    #: By term: its models are too large to write out, so even a true step does.
    decomposed: Mask
    #: The relative error of its values.
    accuracy: float


class Restricted(ABC):
    """Its terms are finite only on a polyhedron, which may be learnt as the run goes."""

    @abstractmethod
    def domain(self) -> tuple[Affine, list[str]]:
        """The functions of slots known to be at most zero there, and a name for each."""

    def obstacles(self, sample: Sample) -> list[Obstacle]:
        """The inner problems that keep its terms from being finite there."""
        return []


class Lazy(ABC):
    """Its models leave out rows that will probably not bind."""

    @abstractmethod
    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        """Note the rows that the solution violates and the models left out; True if any.

        The same subproblem is then built and solved again. `new` is the family at the solution,
        or None if the subproblem was unbounded.
        """


class Models(Protocol):
    """Whatever stands in for an evaluator while a subproblem is written."""

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None: ...

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None: ...


class Visited(Protocol):
    """A point that a search has met."""

    x: Vector
    values: Vector

    @property
    def graph(self) -> Any: ...

    def sample_of(self, evaluator: Any) -> Any: ...


class Explorer(Protocol):
    """What a search may do: take steps from any point, with any models of its own."""

    random: np.random.Generator
    effort: float  # the share of its usual work that a search should do

    @property
    def entries(self) -> int:
        """How many the programs of all steps so far had."""

    @property
    def seconds(self) -> float:
        """What is left of the time limit."""

    def program(self, models: Mapping[Any, Models]) -> tuple[Program, Indices]:
        """The subproblem at `best`, for the search to solve itself; and the variables' columns."""

    def count(self) -> None:
        """Call it before each such solve."""

    def goals(self, evaluator: Any) -> tuple[Affine, Vector]:
        """The objective, and the sides that read the evaluator's terms or are not convex; and
        their derivatives by those terms."""

    @property
    def best(self) -> Visited: ...

    def merit(self, point: Any) -> float: ...

    def evaluate(self, x: Vector) -> Visited: ...

    def start(self, number: int) -> Visited: ...

    def step(self, centre: Any, models: Mapping[Any, Models] | None = None) -> Visited: ...


class Searching(ABC):
    """It knows where better stationary points may be."""

    #: Whether it begins from other starts too, so that the run need not.
    restarts = True

    @abstractmethod
    def search(self, explorer: Explorer) -> None:
        """Try other models and starts. The explorer keeps the best point."""


class Reporting(ABC):
    """It has more than values to give back."""

    @abstractmethod
    def report(self, point: Vector) -> dict[int, Any]:
        """What `Term._solution` needs at the final point, by the keys from `Reader.key`."""

    def remark(self) -> str:
        """A sentence that the final message must carry."""
        return ""
