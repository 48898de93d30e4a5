"""The proof that an inner problem is convex, for all values of its inputs within their bounds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pyomo_adc.errors import NotConvex
from pyomo_adc.graph.atoms.atom import Interval
from pyomo_adc.graph.formula import Formula
from pyomo_adc.nonlinear.convexity.functions import Functions, SplitDomain
from pyomo_adc.nonlinear.convexity.region import Region
from pyomo_adc.nonlinear.convexity.symbols import scaled
from pyomo_adc.nonlinear.envelope import Envelope
from pyomo_adc.nonlinear.problem import Limit, Parametric
from pyomo_adc.nonlinear.quadratic import polynomial
from pyomo_adc.nonlinear.spot_check import check_at_seeded_points, nonlinear_equality
from pyomo_adc.watch import Watch

#: What ends a proof early: a domain that is not convex, or a number beyond the range of floats.
NO_PROOF = (SplitDomain, OverflowError)
#: A kink's variable is bounded this share above its largest value, so that the bound has no dual.
HEADROOM = 1e-4


def vetted(
    problem: Parametric, inputs: Mapping[int, Interval], may_assume: bool, watch: Watch
) -> Parametric:
    """The problem, if it is proved convex while each input is within its interval. Otherwise it is
    refused, or with `may_assume` is spot-checked and marked as assumed.

    A proof that needs the ranges of the kinks leaves upper bounds on their variables.
    """
    bounds = _bounds(problem, inputs)
    if _unproved(problem, Region(bounds), watch) is None:
        return problem
    part = _unproved(problem, _narrow_region(problem, bounds, watch), watch)
    if part is None:
        upper = [bounds[~at][1] for at in range(len(problem.upper))]
        return replace(problem, upper=np.array(upper))
    if part.is_equality:
        raise nonlinear_equality(problem, part)
    check_at_seeded_points(problem, inputs)
    if may_assume:
        return replace(problem, is_assumed=True)
    raise NotConvex(
        f"The inner problem '{problem.name}' is not proved convex: neither rules nor intervals "
        f"show it for '{part.name}'. Bound the variables there, outer ones too, to where it is "
        "convex and has no pole; or write it as a sum of parts that are each convex. If you know "
        f"that it is convex, declare '{problem.name}' with assume_convex=True."
    )


def with_envelope(
    problem: Parametric, inputs: Mapping[int, Interval], watch: Watch
) -> Envelope | None:
    """The paper's envelope (6), if the problem is smooth and is proved implicitly convex-concave:
    its rows are jointly convex, and its cost is so too or else is concave in the inputs."""
    curved = problem.split_limits()[2]
    cost = problem.cost.body
    is_smooth = not problem.kinks and all(part.body.is_smooth for part in (problem.cost, *curved))
    if problem.is_assumed or not is_smooth or any(limit.is_equality for limit in curved):
        return None
    bounds = _bounds(problem, inputs)

    def is_convex(formula: Formula, is_variable: Callable[[int], bool] = lambda slot: True) -> bool:
        """Whether it is proved convex in the slots that `is_variable` chooses, within bounds."""
        functions = Functions(Region(bounds), is_variable, watch)
        with suppress(*NO_PROOF):
            terms = functions.read(formula)
            functions.prover.forget()
            return functions.prover.is_convex(terms)
        return False

    if not all(is_convex(limit.body) for limit in curved):
        return None
    is_joint = is_convex(cost)
    is_proved = is_joint or is_convex(Formula.combined("add", [cost], -1.0), lambda slot: slot >= 0)
    return Envelope(problem, is_joint) if is_proved else None


def _bounds(problem: Parametric, inputs: Mapping[int, Interval]) -> dict[int, Interval]:
    """The bounds of the inputs and of the variables, by slot."""
    ends = zip(problem.implied_lower.tolist(), problem.upper.tolist(), strict=True)
    return {**inputs, **{~at: pair for at, pair in enumerate(ends)}}


def _unproved(problem: Parametric, region: Region, watch: Watch) -> Limit | None:
    """The first of the cost and the limits that is not proved convex, or not proved to rise with
    the variables that stand for kinks. The domains of its functions must rise with them too."""
    functions = Functions(region, lambda slot: slot < 0, watch)
    prover = functions.prover
    claims = []
    part = problem.cost
    with suppress(*NO_PROOF):
        for part in problem.curved_parts:
            known = len(functions.domains)
            claims.append((part, functions.read(part.body), functions.domains[known:]))
        prover.forget()
        for part, terms, domains in claims:
            sides = [terms, scaled(terms, -1)] if part.is_equality else [terms]
            kinks = functions.variables(problem.kinks_in(part))
            rises = all(prover.rises_with(each, kinks) for each in (*sides, *domains))
            if not (rises and all(map(prover.is_convex, sides))):
                return part
        return None
    return part


def _narrow_region(problem: Parametric, bounds: dict[int, Interval], watch: Watch) -> Region:
    """The region with the linear limits, and with the range of each kink, which it writes into
    `bounds`. Those take time, and few proofs need them.

    The proof lowers a kink's variable to the kink, so a limit that this could break is left out.
    """
    rows = []
    for limit in problem.limits:
        form = polynomial(limit.body)
        if form is not None and not form.products:
            sides = [form, form.scaled(-1.0)] if limit.is_equality else [form]
            kinks = problem.kinks_in(limit)
            rows += [row for row in sides if all(row.linear.get(slot, 0) >= 0 for slot in kinks)]
    region = Region(bounds, rows)
    values = Functions(region, lambda slot: False, watch)
    for at, kink in enumerate(problem.kinks, problem.first_kink):
        with suppress(*NO_PROOF):
            least, most = values.prover.ranges.of_sum(values.read(kink))
            room = HEADROOM * (abs(most) or most - least or 1.0)
            bounds[~at] = max(bounds[~at][0], least), most + room
    return region
