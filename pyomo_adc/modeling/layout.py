"""Where the user's variables are among a level's columns, so that its answer can be loaded."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_adc.convex.affine import NO_INDICES, Indices, Vector
from pyomo_adc.errors import ModelError, SolverFailure
from pyomo_adc.levels.level import Answer
from pyomo_adc.modeling.inner_block import InnerBlock
from pyomo_adc.reading.ownership import TermBlock
from pyomo_adc.reading.substitution import Substitution, holding

#: A block with less weight in the level's cost is too faint to be optimised with it.
LEAST_WEIGHT = 1e-6

Values = list[tuple[VarData, float]]


class Merged(NamedTuple):
    """One block of a level. The first is the level's own."""

    term: InnerBlock
    substitution: Substitution
    variables: Sequence[VarData]
    slots: Sequence[int]  # as they were read
    rows: range
    sense: float
    weight: float  # of its minimum in the level's cost; zero if a constraint holds it
    terms: Sequence[TermBlock]  # that are declared on it


@dataclass
class Layout:
    """The blocks that were merged into one level, each after the block that holds it, and the
    layouts of the levels below."""

    merged: list[Merged] = field(default_factory=list)
    children: list[Layout] = field(default_factory=list)
    places: Indices = field(default_factory=lambda: NO_INDICES)  # by column as it was read

    def values(self, answer: Answer, is_whole: bool = True) -> Values:
        """The variables of all levels at and below this one. A term whose optimum the answer does
        not give is solved anew, and so are all, unless the answer `is_whole`."""
        found: Values = []
        done: set[int] = set()
        pending: list[TermBlock] = []
        self._collect(answer, found, done, pending, is_whole)
        with holding(found):
            for term in (term for term in pending if id(term) not in done):
                with suppress(ModelError, SolverFailure):
                    found = [*found, *term._unused_solution().values]
        return found

    def scales(self, height: int) -> Vector:
        """For each row, the factor that turns the level's multiplier into that of the row's own
        block, signed as for the first block's objective. It is NaN where it is not known."""
        scales = np.full(height, np.nan)
        for block in self.merged:
            if block.weight >= LEAST_WEIGHT:
                scales[block.rows] = block.sense * self.merged[0].sense / block.weight
        return scales

    def _collect(
        self,
        answer: Answer,
        found: Values,
        done: set[int],
        pending: list[TermBlock],
        is_whole: bool,
    ) -> None:
        if answer.columns is None:
            return
        columns = answer.columns[self.places].tolist() if len(answer.columns) else []
        wanted = {id(self.merged[0].term)}
        linked = []
        for block in self.merged if is_whole else self.merged[:1]:
            if id(block.term) in wanted and block.weight >= LEAST_WEIGHT:
                found += zip(block.variables, [columns[~slot] for slot in block.slots], strict=True)
                done.add(id(block.term))
                pending += block.terms
                wanted.update(map(id, block.terms))
                linked += [block] if block.term._links else []
        with holding(found if linked else ()):
            for block in linked:
                found += block.term._linked_values(block.substitution)
        for layout, reply in zip(self.children, answer.children, strict=False):
            if id(layout.merged[0].term) in wanted:
                layout._collect(reply, found, done, pending, True)
