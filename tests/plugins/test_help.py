"""What `help()` shows of the solver, its record, the transformations and the terms' methods."""

import dataclasses
import doctest
import inspect

import pytest

import pyomo_adc as adc
from pyomo_adc.algorithm.outcome import Ending
from pyomo_adc.plugins.exact import Exact
from pyomo_adc.plugins.options import OPTIONS
from pyomo_adc.plugins.results import Record
from pyomo_adc.plugins.solver import LegacyProxADC, ProxADC
from pyomo_adc.plugins.transformation import Majorize
from pyomo_adc.reading.container import Term
from pyomo_adc.reading.term import TermData

WITH_EXAMPLES = {
    "solver": LegacyProxADC,
    "newer solver": ProxADC,
    "record": Record,
    "majorize": Majorize,
    "exact": Exact,
    "schedule": adc.PowerSchedule,
    "expr": TermData.expr,
    "set_data": TermData.set_data,
    "indexed set_data": Term.set_data,
}


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_example_runs(name):
    example = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {}, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("solver", [LegacyProxADC, ProxADC])
def test_solve_lists_every_option(solver):
    text = inspect.getdoc(solver.solve)
    assert [name for name in OPTIONS if f"\n    {name}: " not in text] == []


def test_record_lists_every_attribute_and_status():
    text = inspect.getdoc(Record)
    assert [f.name for f in dataclasses.fields(Record) if f"\n    {f.name}: " not in text] == []
    assert [ending for ending in Ending if f"``{ending.value}``" not in text] == []
