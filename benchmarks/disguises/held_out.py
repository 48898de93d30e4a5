"""Disguises that run only with `--held-out`. They measure the solver; do not tune it on them."""

from __future__ import annotations

from dataclasses import replace
from math import inf

from .limits import ROW_MISS
from .writer import Charge, Disguise, Row

FAR_SIDE = 1e12  # no row of a bounded family comes near it
SIDE_PRICE = 1e7


class Mirrored(Disguise):
    """Every other variable and row changes sign."""

    topics = ("signs",)

    def column(self, column, writer):
        column.unit *= (-1) ** (column.position + 1)

    def rows(self, rows, writer):
        return [replace(row, factor=row.factor * (-1) ** i) for i, row in enumerate(rows, 1)]


class ScatteredOrigins(Disguise):
    topics = ("origins",)
    origin = 1e6

    def column(self, column, writer):
        if column.may_move:
            column.origin = float(writer.random.choice([-1, 1])) * (
                self.origin ** writer.random.random()
            )


class Slacks(Disguise):
    """Each inequality is an equality with a bounded variable."""

    topics = ("slacks",)

    def rows(self, rows, writer):
        return [row if row.lower == row.upper else self._closed(row, writer) for row in rows]

    @staticmethod
    def _closed(row, writer):
        if row.upper < inf:
            slack = writer.variable(0, row.upper - row.lower)
            return Row(row.body + slack, row.upper, row.upper, row.factor)
        return Row(row.body - writer.variable(lower=0), row.lower, row.lower, row.factor)


class FarSides(Disguise):
    """Each inequality is a range whose other side is out of reach."""

    topics = ("slacks", "irrelevant", "equalities")
    needs_bounded_model = True

    def rows(self, rows, writer):
        return [
            replace(row, lower=max(row.lower, -FAR_SIDE), upper=min(row.upper, FAR_SIDE))
            for row in rows
        ]


class PinnedData(Disguise):
    """Each row holds a large datum, as a variable whose bounds are equal."""

    topics = ("pinned",)

    def rows(self, rows, writer):
        datum = writer.variable(lower=4096, upper=4096)
        return [replace(row, body=row.body + (datum - 4096)) for row in rows]


class SteepNeighbor(Disguise):
    """An unrelated, very steep problem shares the objective."""

    topics = ("neighbor",)

    def goal(self, goal, writer):
        a, b = writer.variables(2, start=[3, -2], may_move=False)
        writer.row(a + b, lower=2)
        goal.charges.append(Charge(SIDE_PRICE, a**2 + b**2, 2.0, 4 * ROW_MISS))


HELD_OUT: dict[str, Disguise] = {
    "held_out_1": Mirrored(),
    "held_out_2": ScatteredOrigins(),
    "held_out_3": Slacks(),
    "held_out_4": FarSides(),
    "held_out_5": PinnedData(),
    "held_out_6": SteepNeighbor(),
}
