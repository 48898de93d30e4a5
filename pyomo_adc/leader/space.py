"""The leader's part of a problem: its own variables, and what it reads of the followers'."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_adc.convex.affine import NO_PAIRS, Affine, Vector
from pyomo_adc.graph.atoms.atom import Atom
from pyomo_adc.graph.atoms.quadratic import Quadratic
from pyomo_adc.graph.curvature import UNKNOWN
from pyomo_adc.graph.form import Form, stack
from pyomo_adc.graph.problem import Problem
from pyomo_adc.graph.sample import Sample
from pyomo_adc.graph.statement import Statement
from pyomo_adc.inner.follower import Follower
from pyomo_adc.leader.dependents import Dependents
from pyomo_adc.leader.followers import Followers
from pyomo_adc.leader.sums import Sums

#: With more limits than this, steps that carry the followers' variables are the slower ones.
FEW_LIMITS = 60


class LeaderSpace:
    """Plain data, from which problems in the leader's variables are made."""

    def __init__(self, statement: Statement, problem: Problem, followers: Followers) -> None:
        self.followers = followers
        self.rows = problem.outer_rows
        is_followers = np.zeros(problem.graph.size, dtype=bool)
        is_followers[followers.decided] = True
        self._is_followers = is_followers
        #: By variable, whether it is the leader's.
        self.is_own = ~is_followers[problem.graph.variables]
        self.variables = problem.graph.variables[self.is_own]
        builder = statement.builder.copy()
        sums = Sums(builder, is_followers)
        forms = [statement.objective, *(statement.rows[at].body for at in self.rows.tolist())]
        functions = stack(list(map(sums.short, forms)))
        roots = [
            *functions.columns.tolist(),
            *problem.guards.columns.tolist(),
            *problem.definitions,
        ]
        for slot in sorted(builder.ancestors(roots)):
            sums.shorten(slot)
        needed = np.array(sorted(builder.ancestors(roots)), dtype=np.intp)
        #: By slot, whether it depends on the followers.
        self.is_dependent = np.zeros(len(builder.nodes), dtype=bool)
        self.is_dependent[np.append(followers.decided, list(sums.forms)).astype(np.intp)] = True
        #: The slots that the leader reads of the followers', and these as functions of the
        #: unknowns.
        self.read = needed[self.is_dependent[needed]]
        reads = [sums.forms.get(slot) or Form(0.0, {slot: 1.0}) for slot in self.read.tolist()]
        self.reads = followers.by_unknowns(stack(reads))
        #: The part of the objective, and of each of the `rows`, that reads those slots.
        self._parts = functions.entries(self.is_dependent[functions.columns]).linear_part
        self.graph = builder.graph(roots)
        for layer in self.graph.layers:
            for slot in layer.slots.tolist():
                self.is_dependent[slot] = self.is_dependent[builder.nodes[slot].inputs].any()
        self.is_large = len(followers.low) > FEW_LIMITS
        linear = (each for each in followers.responses if isinstance(each, Follower))
        #: The followers that are LPs.
        self.programs = [each for each in linear if not each.stack.shape[3]]
        #: Whether all followers are LPs, so that their replies jump from vertex to vertex.
        self.jumps = len(self.programs) == len(followers.responses)
        #: Whether all is linear, but for indefinite products in the objective.
        self.is_bilinear = self.jumps and self._has_only_products(functions)
        is_primal = self.is_bilinear and not len(followers.prices.floors)
        # The next three are false unless the problem is bilinear and uses no dual.
        #: Whether the leader moves the sides of some follower's constraints.
        self.moves_sides = is_primal and any(each.stack.moves_rows for each in self.programs)
        #: Whether the leader limits the replies: by moving sides, or by a row that reads them.
        self.limits_replies = self.moves_sides or (is_primal and bool(self._parts.rows.any()))
        #: Whether the leader sets only costs, and each product is of a price and a reply.
        self.sets_prices = is_primal and not self.limits_replies and self._minds_revenue(problem)

    def _has_only_products(self, functions: Affine) -> bool:
        graph = self.graph
        if not all(isinstance(layer, Quadratic) for layer in graph.layers):
            return False
        is_product = np.zeros(graph.size, dtype=bool)
        for layer in graph.layers:
            is_product[layer.slots] = True
        is_indefinite = (graph.curvature[is_product] == UNKNOWN).all()
        return bool(is_indefinite and not functions.largest(is_product * 1.0)[1:].any())

    def _minds_revenue(self, problem: Problem) -> bool:
        products = [layer for layer in self.graph.layers if isinstance(layer, Quadratic)]
        if any(layer.couples_alike(self.is_dependent) for layer in products):
            return False
        return not problem.integer.any()

    @staticmethod
    def of(
        statement: Statement, problem: Problem, followers: Followers | None
    ) -> LeaderSpace | None:
        """None unless all inner problems with variables are among the `followers` and read only the
        leader's variables, and only plain functions read theirs."""
        if statement.method != "accelerated" or problem.is_convex or followers is None:
            return None
        if len(followers.responses) < len(statement.responses):
            return None
        space = LeaderSpace(statement, problem, followers)
        composes = all(
            isinstance(layer, Atom | Quadratic) or not space.is_dependent[layer.slots].any()
            for layer in space.graph.layers
        )
        is_plain = not problem.graph.is_node[space.followers.decided].any()
        is_plain &= not problem.integer[~space.is_own].any()
        is_plain &= bool(np.isin(space.followers.inputs, space.variables).all())
        return space if composes and is_plain else None

    def problem(self, whole: Problem, sample: Callable[[Vector], Sample] | None) -> Problem:
        """`whole` in the leader's variables. `sample` gives the slots `read`; without it the graph
        has no nodes."""
        own = self.is_own
        graph = replace(
            self.graph,
            variables=self.variables,
            layers=[Dependents(self.read, sample), *self.graph.layers] if sample else [],
            curvature=np.where(self.is_dependent, UNKNOWN, self.graph.curvature),
        )
        whole = whole.with_only(self.rows)
        functions = Affine.stack([whole.objective, whole.rows])
        functions = functions.entries(~self._is_followers[functions.columns]) + self._parts
        return replace(
            whole,
            graph=graph,
            objective=functions.take(np.arange(1)),
            rows=functions.take(np.arange(1, len(functions))),
            lower=whole.lower[own],
            upper=whole.upper[own],
            integer=whole.integer[own],
            hidden=whole.hidden[own],
            start=whole.start[own],
            variable_names=[whole.variable_names[at] for at in np.flatnonzero(own).tolist()],
            responses=(),
            exclusions=NO_PAIRS,
        )
