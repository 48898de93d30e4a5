"""What an `Evaluator` may offer beyond its four methods. It subclasses those that it needs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from pyomo_adc.budget import Budget
from pyomo_adc.convex.affine import Affine, Indices, Mask, Vector
from pyomo_adc.convex.program import Program
from pyomo_adc.convex.solution import Solution
from pyomo_adc.graph.expansion import Expansion
from pyomo_adc.graph.family import Evaluator
from pyomo_adc.graph.graph import Graph
from pyomo_adc.graph.response import Obstacle
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.surrogate import Surrogate


class Approximating(ABC):
    """An evaluator whose terms are limits of approximations, as `gamma` falls to zero."""

    @abstractmethod
    def own_gamma(self, gamma: Vector) -> Vector:
        """Each term's own `gamma`, given the loop's. It is zero where no approximation is
        needed."""

    @abstractmethod
    def drift(self, point: Vector, sample: Sample) -> tuple[Vector | float, Vector | float]:
        """How far each true value may lie above, and below, its approximation.

        Rows are tightened by it: it is the paper's tail sum of alpha-hat.
        """

    def modulus(self, sample: Sample) -> float:
        """The `l` of Assumption 3 that the approximation itself brings: `1 / gamma`."""
        return float(1 / sample.gamma[sample.gamma > 0].min(initial=np.inf))


class Singular(ABC):
    """An evaluator whose terms may grow without limit near a point."""

    @abstractmethod
    def reaches_pole(self, sample: Sample, radius: Vector) -> Mask:
        """The terms that could reach a pole, if each slot changed by its `radius`."""


class Saturating(ABC):
    """An evaluator whose values and slopes can be too small for floating point."""

    @abstractmethod
    def unsaturated(self, point: Vector) -> Sample:
        """The sample at `point`. A term that is too flat there is taken where it is less so, and
        where its value and slopes have the same signs."""


class Curved(ABC):
    """An evaluator whose inexact model bends away from the function, which slows the paper's
    steps."""

    @abstractmethod
    def smoothness(self, centre: Sample, new: Sample, lengths: Vector) -> Vector:
        """The `l` of Assumption 3 times the length of the step, for each side and term.

        That is the change of the gradient that the model leaves out, with slots measured in
        `lengths`.
        """


class Expandable(ABC):
    """An evaluator that knows its kinks and second derivatives. The audit samples the gradients of
    any other."""

    @abstractmethod
    def expand(self, expansion: Expansion, sample: Sample) -> Affine:
        """Each term's change, as a function of the local model's columns."""

    def smooth_within(self, sample: Sample, radius: Vector) -> Mask | None:
        """The terms that their second-order expansions describe while the slots move by `radius`.
        None means that no term is smooth."""
        return None


class Substituted:
    """An evaluator whose terms get no columns in a subproblem: their tangents take their place."""


class Selective(ABC):
    """An evaluator whose terms depend on only a few of their inputs near any point."""

    @abstractmethod
    def selected(self, sample: Sample, blur: Vector) -> Indices:
        """The slots that the terms depend on, while each slot moves by at most its `blur`."""


class Linearised:
    """An evaluator whose terms steps may replace by tangents and cuts."""

    #: By term: whether trial steps replace it, since its models are too cautious or too costly.
    linearised: Mask
    #: By term: whether even true steps replace it, since its models are too large to write out.
    decomposed: Mask
    #: The relative error of its values.
    accuracy: float


def is_decomposed(evaluator: object) -> bool:
    """Whether even true steps replace some of the evaluator's terms by cuts."""
    return isinstance(evaluator, Linearised) and bool(evaluator.decomposed.any())


class Restricted(ABC):
    """An evaluator whose terms are finite only on a polyhedron, which the run may learn as it
    goes."""

    @abstractmethod
    def domain(self) -> tuple[Affine, list[str]]:
        """The known rows `function of slots <= 0` of that polyhedron, and a name for each."""

    def obstacles(self, sample: Sample) -> list[Obstacle]:
        """The inner problems that keep its terms from being finite at this sample."""
        return []


class Lazy(ABC):
    """An evaluator whose models leave out rows that will probably not bind."""

    @abstractmethod
    def refine(self, model: Surrogate, solution: Solution, new: Sample | None) -> bool:
        """Note the rows that the solution violates and the models left out; True if any.

        The same subproblem is then built and solved again. `new` is the family at the solution,
        or None if the subproblem was unbounded.
        """


class Models(Protocol):
    """Whatever stands in for an evaluator while a subproblem is written."""

    def upper(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """As `Evaluator.upper`."""

    def lower(self, model: Surrogate, sample: Sample, which: Indices, bound: Affine) -> None:
        """As `Evaluator.lower`."""


class Visited(Protocol):
    """A point that a search has met."""

    x: Vector
    values: Vector

    @property
    def graph(self) -> Graph:
        """The graph that was evaluated."""

    def sample_of(self, evaluator: Evaluator) -> Any:
        """The sample of that evaluator's layer, in the evaluator's own subclass of `Sample`."""


class Explorer(Protocol):
    """What a search may do: take steps from any point, with any models of its own."""

    random: np.random.Generator
    effort: float  # the share of its usual work that a search should do
    follows_smoothing: bool  # whether a descent on smoothed terms has gained before the search
    budget: Budget  # its steps and evaluations are charged to it; a search adds its own work

    def program(self, models: Mapping[Any, Models]) -> tuple[Program, Indices]:
        """The subproblem at `best`, for the search to solve itself; and the variables' columns."""

    def count(self) -> None:
        """Count one subproblem. Call it before each solve of a `program`."""

    def goals(self, evaluator: Evaluator) -> tuple[Affine, Vector]:
        """The objective and the sides of rows that read the evaluator's terms or are not convex,
        and the derivatives of these by those terms."""

    @property
    def best(self) -> Visited:
        """The best point so far."""

    def merit(self, point: Any) -> float:
        """How much worse a visited point is than the loop's, in the penalty function."""

    def evaluate(self, x: Vector) -> Visited:
        """The graph at `x`; or `best`, if some term is undefined there."""

    def start(self, number: int) -> Visited:
        """The start with this number. It meets the bounds and the affine rows."""

    def step(self, centre: Any, models: Mapping[Any, Models] | None = None) -> Visited:
        """The solution of the subproblem at a visited point; or that point, if it has none.

        `models` maps some evaluators to the objects that write models in their place.
        """


class Searching(ABC):
    """An evaluator that knows where better stationary points may be."""

    #: Whether its terms have anything to search.
    searches = True

    @abstractmethod
    def search(self, explorer: Explorer) -> None:
        """Try other models and starts. The explorer keeps the best point."""


def searching(evaluators: Iterable[object]) -> list[Searching]:
    """The evaluators that have a search to run."""
    return [each for each in evaluators if isinstance(each, Searching) and each.searches]


class Smoothable(ABC):
    """An evaluator whose terms have smooth stand-ins, which may guide a search."""

    #: Whether its terms have so many kinks or steps that the local method alone does badly.
    gains_by_smoothing = False

    @abstractmethod
    def smoothed(self, softness: float) -> AbstractContextManager[None]:
        """Within the block, `evaluate` gives the stand-ins' values and slopes, and nothing else may
        be called. `softness` is between 0 and 1."""


class Reporting(ABC):
    """An evaluator that has more than values to give back, such as inner solutions."""

    @abstractmethod
    def report(self, point: Vector) -> dict[int, Any]:
        """What `Term._solution` needs at the final point, by the keys from `Reader.key`."""

    def remark(self) -> str:
        """A sentence that the final message must carry."""
        return ""
