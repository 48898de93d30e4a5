"""What all descents of one search share."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pyomo_adc.algorithm.history import History
from pyomo_adc.algorithm.radii import paper_lengths
from pyomo_adc.algorithm.settings import Settings
from pyomo_adc.audit.feasibility import Point
from pyomo_adc.budget import Budget
from pyomo_adc.convex.solution import Backend
from pyomo_adc.convex.subsolver import Subsolver
from pyomo_adc.graph.evaluation import Evaluation, OpenGraph
from pyomo_adc.graph.family import Context
from pyomo_adc.graph.problem import Problem
from pyomo_adc.parallel import Pool

Offer = Callable[[Point, Evaluation], object]


def _ignore(point: Point, evaluation: Evaluation) -> None:
    """The offer of a descent that no search hears of."""


class Workspace:
    """The whole problem with its evaluators and its subsolver, whose hot starts outlive a descent.
    A convex problem gets the default method, whichever was asked for."""

    def __init__(
        self,
        problem: Problem,
        settings: Settings,
        pool: Pool,
        history: History,
        backend: Backend | None = None,
        offer: Offer = _ignore,
    ) -> None:
        """`offer` is given each point with whole integers that a descent judges."""
        self.problem = problem
        self.settings = settings
        self.watch = pool.watch
        self.history = history
        self.offer = offer
        self.budget = Budget(self.watch)
        self.start = problem.clipped(problem.start)
        metric = problem.graph.by_slot(paper_lengths(problem, settings))
        is_accelerated = settings.method != "plain" or problem.is_convex
        self.context = Context(metric, self.watch, pool, is_accelerated)
        self.graph = OpenGraph(problem.graph, self.context)
        self.subsolver = Subsolver(backend, self.watch)
        self.random = np.random.default_rng([settings.seed, history.start])
        self.evaluation_work = sum(layer.work for layer in problem.graph.layers)

    def for_part(self, problem: Problem, history: History, offer: Offer = _ignore) -> Workspace:
        """A workspace for a problem on another graph, whose work counts as this one's."""
        assert self.context.pool is not None
        part = Workspace(problem, self.settings, self.context.pool, history, None, offer)
        part.budget = self.budget
        part.subsolver = self.subsolver
        return part
