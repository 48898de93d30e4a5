"""The disguises, by name."""

from __future__ import annotations

from dataclasses import dataclass, replace

from .limits import ROW_MISS
from .writer import Charge, Disguise

UNIT_EXPONENTS = (-4, 6)
ROW_EXPONENTS = (-6, 9)
FAR_START = 100.0  # plain variables are of size 1
UNPAID_LIMIT = 1e-8  # more than rounding: a larger slack is a penalty paid for nothing
SHARED_VARIABLES = 3  # enough to entangle the model, and few enough to leave a part of it free


class Permuted(Disguise):
    topics = ("order",)

    def order(self, count, writer):
        return writer.random.permutation(count).tolist()


class Units(Disguise):
    topics = ("units",)

    def column(self, column, writer):
        column.unit *= 10 ** -writer.random.uniform(*UNIT_EXPONENTS)


@dataclass
class Origins(Disguise):
    origin: float
    bounds_as_rows: bool = False
    topics = ("origins",)

    def column(self, column, writer):
        column.origin = self.origin if column.may_move else 0.0
        column.bounds_as_rows |= self.bounds_as_rows


@dataclass
class LazyBounds(Disguise):
    """A huge bound for each absent one. Every other variable's true bounds become rows."""

    size: float
    topics = ("lazy",)
    needs_bounded_model = True

    def column(self, column, writer):
        column.lazy_bound = self.size
        column.bounds_as_rows |= column.position % 2 == 1


class NoStart(Disguise):
    topics = ("start",)

    def column(self, column, writer):
        column.start = None


class FarStart(Disguise):
    topics = ("start",)

    def column(self, column, writer):
        if column.start is not None:
            column.start += FAR_START * writer.random.standard_normal()


class RowFactors(Disguise):
    topics = ("row factors",)

    def rows(self, rows, writer):
        factors = 10 ** writer.random.uniform(*ROW_EXPONENTS, len(rows))
        pairs = zip(rows, factors.tolist(), strict=True)
        return [replace(row, factor=row.factor * factor) for row, factor in pairs]


class DuplicateRows(Disguise):
    topics = ("duplicates",)

    def rows(self, rows, writer):
        return rows + [replace(row, factor=2 * row.factor) for row in rows]


class SplitEqualities(Disguise):
    topics = ("equalities",)

    def rows(self, rows, writer):
        kept = [row for row in rows if row.lower != row.upper]
        for row in rows:
            if row.lower == row.upper:
                kept.append(replace(row, lower=-float("inf")))
                kept.append(replace(row, upper=float("inf")))
        return kept


class IrrelevantRows(Disguise):
    """Rows that the bounds imply, near and far, and one on a variable that nothing else uses."""

    topics = ("irrelevant",)

    def goal(self, goal, writer):
        total = sum(x for x, _ in writer.boxed)
        most = sum(upper for _, upper in writer.boxed)
        for room in (1, 1e6, 1e12):
            writer.row(total, upper=most + room)
        writer.row(writer.variable(lower=0, start=0), lower=1e5)


@dataclass
class ThroughVariable(Disguise):
    """The objective is a variable that a row bounds by the cost, or defines as the cost."""

    is_defined: bool
    topics = ("epigraph",)

    def goal(self, goal, writer):
        level = writer.variable()
        writer.row(goal.cost - level, lower=0 if self.is_defined else -float("inf"), upper=0)
        goal.cost = level
        goal.is_through_row = True


@dataclass
class PaidCost(Disguise):
    price: float
    topics = ("paid",)

    def goal(self, goal, writer):
        paid = writer.variable(lower=1, start=1, may_move=False)
        goal.charges.append(Charge(self.price, paid, 1.0, ROW_MISS))


@dataclass
class SharedCost(Disguise):
    """A price on a sum of the model's own variables and one more, which an equality fixes."""

    shared_price: float
    topics = ("paid",)

    def goal(self, goal, writer):
        total = sum(x for x, _ in writer.boxed[:SHARED_VARIABLES]) + writer.variable(start=0)
        writer.row(total, lower=1, upper=1)
        goal.charges.append(Charge(self.shared_price, total, 1.0, ROW_MISS))


@dataclass
class UnpaidPenalty(Disguise):
    """A price on passing a limit that a bound keeps out of reach."""

    price: float
    topics = ("penalty",)

    def goal(self, goal, writer):
        x, upper = writer.boxed[0]
        excess = writer.variable(lower=0, start=0, may_move=False)
        writer.row(x - excess, upper=upper + 1)
        goal.charges.append(Charge(self.price, excess, 0.0, UNPAID_LIMIT))


@dataclass
class ObjectiveTimes(Disguise):
    factor: float
    topics = ("objective factor",)

    def goal(self, goal, writer):
        goal.factor *= self.factor


class Maximized(Disguise):
    topics = ("sense",)

    def goal(self, goal, writer):
        goal.factor *= -1


@dataclass
class ObjectivePlus(Disguise):
    constant: float
    topics = ("objective constant",)

    def goal(self, goal, writer):
        goal.constant += self.constant


#: A pair applies in this order. Rows are scaled before they are copied, so copies agree exactly.
DISGUISES: dict[str, Disguise] = {
    "plain": Disguise(),
    "permuted": Permuted(),
    "units": Units(),
    "origin_1e3": Origins(1e3),
    "origin_1e6": Origins(1e6),
    "origin_1e3_rows": Origins(1e3, bounds_as_rows=True),
    "origin_1e6_rows": Origins(1e6, bounds_as_rows=True),
    "lazy_1e6": LazyBounds(1e6),
    "lazy_1e10": LazyBounds(1e10),
    "lazy_1e15": LazyBounds(1e15),
    "lazy_1e20": LazyBounds(1e20),
    "no_start": NoStart(),
    "far_start": FarStart(),
    "row_factors": RowFactors(),
    "duplicate_rows": DuplicateRows(),
    "split_equalities": SplitEqualities(),
    "irrelevant_rows": IrrelevantRows(),
    "epigraph": ThroughVariable(is_defined=False),
    "defined_objective": ThroughVariable(is_defined=True),
    "paid_1e6": PaidCost(1e6),
    "paid_1e9": PaidCost(1e9),
    "shared_paid_1e6": SharedCost(1e6),
    "shared_paid_1e9": SharedCost(1e9),
    "unpaid_1e6": UnpaidPenalty(1e6),
    "unpaid_1e9": UnpaidPenalty(1e9),
    "times_1e9": ObjectiveTimes(1e9),
    "times_1e-8": ObjectiveTimes(1e-8),
    "plus_1e9": ObjectivePlus(1e9),
    "maximized": Maximized(),
}
