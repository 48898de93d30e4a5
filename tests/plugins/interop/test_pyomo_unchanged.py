"""Pyomo is untouched until a term or a node exists, and is then unchanged for other models."""

import copy
import inspect
import pickle
import threading

import pyomo.environ as pyo
import pytest
from pyomo.repn import generate_standard_repn

import pyomo_adc as adc
from pyomo_adc.graph.atoms.exponential import LogSumExp
from pyomo_adc.plugins.interop import transformations
from pyomo_adc.reading import first_use
from pyomo_adc.reading.atoms import apply_atom
from tests.plugins.interop import plain_models
from tests.plugins.interop.fresh_process import in_fresh_process, wrapped_methods
from tests.plugins.stocks import bilevel, empty, stock, transform

#: Each wrapped method's parameters after `self`. If Pyomo changes one, read its new source and the
#: wrapper, which picks arguments by position, before you change the entry.
SIGNATURES = {
    "AddSlackVariables._apply_to": "instance, **kwds",
    "BetweenSteps_Transformation._apply_to": "instance, **kwds",
    "BigM_Transformation._apply_to": "instance, **kwds",
    "Bilinear_Transformation._apply_to": "instance, **kwds",
    "BlockData.display": "filename=None, ostream=None, prefix=''",
    "BoundPretransformation._apply_to": "instance, **kwds",
    "Collocation_Discretization_Transformation._apply_to": "instance, **kwds",
    "ConstraintToVarBoundTransform._apply_to": "model, **kwds",
    "CuttingPlane_Transformation._apply_to": "instance, bigM=None, **kwds",
    "ExpandArcs._apply_to": "instance, **kwds",
    "ExpandConnectors._apply_to": "instance, **kwds",
    "Finite_Difference_Transformation._apply_to": "instance, **kwds",
    "FixIntegerVars._apply_to": "model, **kwds",
    "FixedVarDetector._apply_to": "instance, **kwargs",
    "FixedVarPropagator._apply_to": "instance, **kwds",
    "Fourier_Motzkin_Elimination_Transformation._apply_to": "instance, **kwds",
    "GDPBinaryMultiplicationTransformation._apply_to": "instance, **kwds",
    "GDP_Disjunct_Fixer._apply_to": "model, **kwds",
    "Hull_Reformulation._apply_to": "instance, **kwds",
    "InducedLinearity._apply_to": "model, **kwds",
    "IntegerToBinary._apply_to": "model, **kwds",
    "LinearProgrammingDual.create_using": "model, ostream=None, **kwds",
    "LogicalToDisjunctive._apply_to": "model, **kwds",
    "LogicalToLinear._apply_to": "model, **kwds",
    "MPEC4_Transformation._apply_to": "instance, **kwds",
    "ModelSolutions.__setstate__": "state",
    "ModelSolutions.store_to": "results, cuid=False, skip_stale_vars=False",
    "MultipleBigMTransformation._apply_to": "instance, **kwds",
    "NonLinearProgrammingKKT.apply_to": "model, **kwds",
    "NonNegativeTransformation._create_using": "model, **kwds",
    "PartitionDisjuncts_Transformation._apply_to": "instance, **kwds",
    "RadixLinearization._create_using": "model, **kwds",
    "RelaxIntegerVars._apply_to": "model, **kwds",
    "RemoveZeroTerms._apply_to": "model, **kwargs",
    "ScaleModel._apply_to": "model, rename=True",
    "ScaleModel.propagate_solution": "scaled_model, original_model",
    "TightenConstraintFromVars._apply_to": "model",
    "TransformCurrentDisjunctiveState._apply_to": "model, **kwds",
    "TrivialConstraintDeactivator._apply_to": "instance, **kwargs",
    "VarBoundPropagator._apply_to": "instance, **kwds",
    "VariableAggregator._apply_to": "model, detect_fixed_vars=True",
    "VariableBoundStripper._apply_to": "instance, **kwds",
    "ZeroSumPropagator._apply_to": "instance",
    "_BigM_MixIn._estimate_M": "expr, constraint",
    "_FBBTVisitorRootToLeaf.visiting_potential_leaf": "node",
    "_VariableBoundsAsConstraints._apply_to": "instance, **kwds",
    "ModelSolutions.add_solution": "solution, smap_id, delete_symbol_map=True, cache=None, "
    "ignore_invalid_labels=False, ignore_missing_symbols=True, default_variable_value=None",
}
#: Long enough for a thread that does not wait to finish. A correct run passes with any value.
HEAD_START_SECONDS = 0.2


def test_pyomo_still_has_the_signatures_that_are_wrapped():
    stock()
    found = {
        name: str(inspect.signature(getattr(owner, name.split(".")[1])))
        for name, owner in wrapped_methods().items()
    }
    expected = {name: f"(self, {parameters})" for name, parameters in SIGNATURES.items()}
    assert found == expected


@pytest.mark.heavy
def test_nothing_in_pyomo_changes_before_the_first_node():
    modules = in_fresh_process("modules_that_the_package_imports")
    by_import, by_solving, by_a_node = in_fresh_process("changes_to_pyomo", modules)
    assert by_import == []
    assert by_solving == []
    assert {"BlockData.display", "pyomo.repn.standard_repn._repn_collectors"} <= set(by_a_node)


def test_plain_models_come_out_as_without_the_package():
    without, wrapped = in_fresh_process("outcomes_without_and_with_the_wrappers")
    assert [case for case in without if wrapped[case] != without[case]] == []
    assert without["gdp.bigm with a generator"] == without["gdp.bigm with a list"]
    assert without["gdp.bigm with a list"] != plain_models.shown(plain_models.disjunctive())


def test_every_argument_arrives_as_it_came():
    assert in_fresh_process("calls_that_arrive_changed", list(SIGNATURES)) == []


@pytest.mark.parametrize("name", ["gdp.bigm", "gdp.hull"])
def test_only_the_targets_are_searched_for_terms(name, monkeypatch):
    """Otherwise a loop over the disjunctions of a plain model would take quadratic time."""
    stock()
    m = plain_models.disjunctive()
    searched = []
    monkeypatch.setattr(transformations, "has_terms", searched.append)
    transform(name, m, targets=m.either[1])
    assert {each.name for each in searched} == {
        each.name for each in (m.either[1], *m.either[1].disjuncts)
    }


@pytest.fixture
def waiting(monkeypatch):
    """An empty list of the changes that wait for the first use, as if that were still to come."""
    stock()  # the real changes are made first, so that none is lost
    changes = []
    monkeypatch.setattr(first_use, "_waiting", changes)
    monkeypatch.setattr(first_use, "_announced", threading.Event())
    return changes


def abstract_term(x):
    m = pyo.AbstractModel()
    m.f = adc.OptimalValue([1, 2])
    return m


MAKERS = {
    "maximum": lambda x: adc.maximum(x, 0),
    "minimum": lambda x: adc.minimum(x, 0),
    "norm": lambda x: adc.norm([x, 1]),
    "atom": lambda x: apply_atom(LogSumExp, x, 1),
    "term": lambda x: adc.DifferenceOfConvex(g=x, h=0),
    "member": lambda x: bilevel().risk,
    "abstract": abstract_term,
}


@pytest.mark.parametrize("name", MAKERS)
def test_each_way_to_come_by_a_term_or_a_node_makes_the_changes(name, waiting):
    m = empty()
    made = []
    first_use.defer(lambda: made.append("built"))
    assert made == []
    thing = MAKERS[name](m.x)
    assert made == ["built"]
    ways = [copy.deepcopy] + [
        lambda thing, protocol=protocol: pickle.loads(pickle.dumps(thing, protocol))
        for protocol in range(pickle.HIGHEST_PROTOCOL + 1)
    ]
    for way in ways:
        waiting.append(lambda: made.append("copied"))
        way([m, thing])
        assert waiting == []
    assert made == ["built"] + ["copied"] * len(ways)


@pytest.mark.heavy
def test_a_worker_that_is_sent_a_model_wraps_pyomo():
    m = empty()
    m.kink = pyo.Constraint(expr=adc.maximum(m.x, 1) <= 2)
    assert in_fresh_process("wrapped_after_opening", pickle.dumps(m)) == len(wrapped_methods())


def test_a_change_that_comes_after_the_first_use_is_made_at_once(waiting):
    made = []
    stock()
    first_use.defer(lambda: made.append("late"))
    assert made == ["late"]


def test_a_second_thread_waits_for_the_changes_and_does_not_repeat_them(waiting):
    m = empty()
    events = []

    def second():
        adc.maximum(m.x, 0)
        events.append("second has its node")

    thread = threading.Thread(target=second)

    def change():
        thread.start()
        thread.join(HEAD_START_SECONDS)
        events.append("changed")

    first_use.defer(change)
    adc.maximum(m.x, 0)
    thread.join()
    assert events == ["changed", "second has its node"]


def test_preprocessing_in_one_thread_lets_no_solver_in_another_accept_a_node():
    m = empty()
    node = adc.maximum(m.x, 0)
    m.kink = pyo.Constraint(expr=node <= 5)
    refusals = []

    def read():
        try:
            generate_standard_repn(node)
        except ValueError as error:
            refusals.append(str(error))

    def targets():  # Pyomo draws these while the transformation runs
        assert generate_standard_repn(node).is_nonlinear()
        thread = threading.Thread(target=read)
        thread.start()
        thread.join()
        yield m.kink

    transform("core.add_slack_variables", m, targets=targets())
    read()
    assert refusals == ["Unexpected expression (type ADCMaximum_SolveWith_prox_adc)"] * 2
