"""Transformations that go into terms as into any block, and those that cannot take a term."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

from pyomo.core.base.block import BlockData

from pyomo_adc.plugins.interop.terms import as_blocks, refuse
from pyomo_adc.plugins.interop.transformations import around, targets_meet_terms
from pyomo_adc.plugins.interop.wrapping import Call
from pyomo_adc.reading.ownership import terms_in

MAJORIZE = "Apply it to the convex model that TransformationFactory('adc.majorize') makes"
#: By name: the method to guard, why a term does not fit, and the way round.
REFUSED = {
    "core.kkt": ("apply_to", "a term has no derivative", MAJORIZE),
    "core.lp_dual": ("create_using", "a term is not linear", MAJORIZE),
    "core.nonnegative_vars": (
        "_create_using",
        "it would delete the variables that the term holds",
        "Leave it out, since prox_adc takes free variables",
    ),
    "core.radix_linearization": (
        "_create_using",
        "it copies polynomial models only",
        "Leave it out, since prox_adc takes products",
    ),
    "contrib.fourier_motzkin_elimination": ("_apply_to", "a term is not linear", MAJORIZE),
    "contrib.induced_linearity": (
        "_apply_to",
        "it gives the model to a linear solver",
        "Leave it out, since prox_adc takes products",
    ),
    "gdp.bilinear": ("_apply_to", "it reads polynomials only", "Use gdp.bigm or gdp.hull"),
    "gdp.cuttingplane": (
        "_apply_to",
        "it gives the model to other solvers",
        "Use gdp.bigm or gdp.hull",
    ),
    "mpec.nl": ("_apply_to", "no NL file can hold a term", "Use mpec.simple_nonlinear"),
}


@around(
    "contrib.logical_to_disjunctive",
    "core.logical_to_linear",
    "core.relax_integer_vars",
    "gdp.transform_current_disjunctive_state",
    applies=targets_meet_terms,
)
@around(
    "core.expand_connectors",
    "core.fix_integer_vars",
    "dae.collocation",
    "dae.finite_difference",
    "gdp.fix_disjuncts",
    "network.expand_arcs",
)
def _entering_terms(model: BlockData, call: Call) -> Iterator[None]:
    """Let a transformation enter terms. What it adds stays on the block that called for it, so an
    inner problem stays inner."""
    with as_blocks(model):
        yield


def _refusing(name: str, model: BlockData, call: Call) -> Iterator[None]:
    """Refuse a model with an active term before the transformation `name` changes anything."""
    for term in terms_in(model, active=True):
        if term is not model:
            refuse(name, term, *REFUSED[name][1:])
    yield


for _name, (_method, _, _) in REFUSED.items():
    around(_name, method=_method)(partial(_refusing, _name))
