"""A case is a family, its disguises and a seed. Its name is like `qcqp:units+paid_1e9:3`."""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from .catalog import DISGUISES
from .families import FAMILIES
from .families.instance import Instance
from .held_out import HELD_OUT
from .limits import MISREPORT, ROUNDING
from .writer import Goal, Writer

KNOWN = DISGUISES | HELD_OUT


@dataclass
class Built:
    """A disguised model, with what the checks need to read its answer in plain units."""

    model: Any
    instance: Instance
    goal: Goal
    plain: list[Any]

    def point(self) -> np.ndarray:
        """The plain values of the variables, with NaN for any that has none."""
        return np.array([pyo.value(x, exception=False) for x in self.plain], dtype=float)


@dataclass(frozen=True)
class Case:
    family: str
    disguises: tuple[str, ...]
    seed: int

    def __str__(self) -> str:
        return f"{self.family}:{'+'.join(self.disguises)}:{self.seed}"

    @staticmethod
    def named(name: str) -> Case:
        family, disguises, seed = name.split(":")
        case = Case(family, tuple(disguises.split("+")), int(seed))
        if family not in FAMILIES or not KNOWN.keys() >= set(case.disguises):
            raise ValueError(f"{name} has an unknown family or disguise")
        return case

    def is_faithful(self) -> bool:
        """Whether the disguises leave the problem as it is, in floating point too."""
        disguises = [KNOWN[name] for name in self.disguises]
        topics = [topic for disguise in disguises for topic in disguise.topics]
        if len(set(topics)) < len(topics):
            return False
        family = FAMILIES[self.family]
        if set(topics) & set(family.unfaithful_topics):
            return False
        if family.has_rays and any(disguise.needs_bounded_model for disguise in disguises):
            return False
        origin = max(disguise.origin for disguise in disguises)
        price = max(disguise.shared_price for disguise in disguises)
        return ROUNDING * origin * price <= MISREPORT

    def build(self) -> Built:
        """The plain problem depends on the family and the seed alone."""
        instance = FAMILIES[self.family](_generator(f"{self.family}:{self.seed}"))
        model = pyo.ConcreteModel(name=str(self))
        writer = Writer(model, [KNOWN[name] for name in self.disguises], _generator(str(self)))
        cost, plain = instance.write(writer)
        return Built(model, instance, writer.minimize(cost, instance.cost_unit), plain)


def plan(families, disguises, seeds, pairs: int, partners=None) -> list[Case]:
    """For each family and seed: every disguise alone, and `pairs` random pairs.

    A pair has one of `disguises`, and another of those or of `partners`.
    """
    couples = _couples(disguises, partners)
    cases = []
    for seed, family in itertools.product(seeds, families):
        singles = [Case(family, (name,), seed) for name in disguises]
        order = _generator(f"pairs of {family}:{seed}").permutation(len(couples))
        doubles = (Case(family, couples[i], seed) for i in order)
        cases += filter(Case.is_faithful, singles)
        cases += itertools.islice(filter(Case.is_faithful, doubles), pairs)
    return cases


def sample(
    families: Iterable[str],
    disguises: Collection[str],
    seeds: Iterable[int],
    partners: Collection[str] | None = None,
) -> list[Case]:
    """For each family and seed: the plain model, and one random disguise or pair.

    This is for families whose instances differ more than their disguises do.
    """
    singles = [(name,) for name in disguises if name != "plain"]
    couples = _couples(disguises, partners)
    cases = []
    for seed, family in itertools.product(seeds, families):
        if "plain" in disguises:
            cases.append(Case(family, ("plain",), seed))
        random = _generator(f"sample of {family}:{seed}")
        choices = couples if couples and random.integers(2) else singles
        drawn = (Case(family, choices[i], seed) for i in random.permutation(len(choices)))
        cases += itertools.islice(filter(Case.is_faithful, drawn), 1)
    return cases


def _couples(disguises: Collection[str], partners: Collection[str] | None) -> list[tuple[str, ...]]:
    names = [name for name in KNOWN if name != "plain" and name in {*disguises, *(partners or ())}]
    return [pair for pair in itertools.combinations(names, 2) if set(pair) & set(disguises)]


def _generator(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))
