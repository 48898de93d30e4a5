"""The docstrings are the public reference: their examples run, and they leave out no argument."""

import doctest
import inspect
import pydoc
import re

import pyomo.environ as pyo
import pytest
from matplotlib import pyplot

import pyomo_adc as adc
from pyomo_adc import plot
from pyomo_adc.modeling.optimal_value import OptimalValueData
from pyomo_adc.modeling.risk import RiskData

PUBLIC = {name: getattr(module, name) for module in (adc, plot) for name in module.__all__}
METHODS = {
    "beyond": RiskData.beyond,
    "by_scenario": OptimalValueData.by_scenario,
    "term.contributions": RiskData.contributions,
    "term.out_of_sample": RiskData.out_of_sample,
}
DOCUMENTED = PUBLIC | METHODS | {"pyomo_adc": adc}
WITH_ARGUMENTS = [name for name in PUBLIC if name != "ModelError"]
TERMS = {
    adc.Approachable: {"g": 1, "h": 0},
    adc.ConditionalValueAtRisk: {"loss": [1], "level": 0.5},
    adc.DifferenceOfConvex: {"g": 1, "h": 0},
    adc.OptimalValue: {},
    adc.Probability: {"loss": [1]},
    adc.ValueAtRisk: {"loss": [1], "level": 0.5},
}


def parameters(thing):
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    return [parameter for parameter in signature.parameters.values() if parameter.name != "self"]


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_example_runs_by_itself(name):
    pyplot.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(DOCUMENTED[name].__doc__, {}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    pyplot.close("all")
    assert not outcome.failed, "".join(report)
    assert outcome.attempted or name == "ModelError"


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_every_argument_is_described_in_order(name):
    section = inspect.getdoc(PUBLIC[name]).partition("\nArgs:\n")[2]
    section = re.split(r"^\S", section, flags=re.MULTILINE)[0]
    described = re.findall(r"^    \*{0,2}(\w+):", section, flags=re.MULTILINE)
    assert described == [parameter.name for parameter in parameters(PUBLIC[name])]


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_every_argument_has_an_informative_type(name):
    for parameter in parameters(PUBLIC[name]):
        assert parameter.annotation not in (parameter.empty, "Any"), parameter.name


@pytest.mark.parametrize("kind", TERMS)
def test_help_on_a_term_opens_with_its_reference(kind):
    m = pyo.ConcreteModel()
    m.scalar = kind(**TERMS[kind])
    m.indexed = kind([1], **TERMS[kind])
    assert list(kind.__signature__.parameters.values()) == parameters(kind)
    summary = kind.__doc__.splitlines()[0]
    for thing in (kind, m.scalar, m.indexed, m.indexed[1]):
        opening = pydoc.plain(pydoc.render_doc(thing)).partition("Method resolution order")[0]
        assert summary in opening
        assert "expr:" in opening
