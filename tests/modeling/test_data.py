"""Numbers in any container become checked arrays of floats, and faults are named."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from pyomo_adc.errors import ModelError
from pyomo_adc.modeling import data
from pyomo_adc.modeling.scenario_probabilities import checked_probabilities

pd = pytest.importorskip("pandas")
TABLE = np.array([[1.0, 2.0], [3.0, 0.0], [5.0, 6.0]])


@pytest.mark.parametrize(
    "given",
    [
        TABLE.tolist(),
        TABLE.astype(np.uint8),
        TABLE.astype(np.float16),
        np.asfortranarray(TABLE),
        TABLE.astype(">f8"),
        np.ma.masked_invalid(TABLE),
        [[Decimal(1), Fraction(2)], [3, False], [np.int8(5), 6.0]],
        (row for row in TABLE),
        pd.DataFrame(TABLE).astype("Int64"),
        pd.DataFrame(TABLE).astype("Float64"),
        pd.DataFrame(TABLE).astype(object),
    ],
)
def test_any_numeric_table_gives_the_same_floats(given):
    values = data.clean(given, "table").values
    assert values.dtype == float
    assert values.tolist() == TABLE.tolist()


@pytest.mark.parametrize("kind", [sp.coo_matrix, sp.csc_array, sp.lil_matrix, sp.csr_array])
def test_sparse_matrices_stay_sparse_and_are_copied(kind):
    given = kind(TABLE)
    values = data.clean(given, "table").values
    given *= 2
    assert values.toarray().tolist() == TABLE.tolist()


def test_dense_arrays_are_copied():
    given = TABLE.copy()
    values = data.clean(given, "table").values
    given[0, 0] = 9
    assert values[0, 0] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([[1, 2], [3, np.nan]], r"table\[1, 1\] is missing"),
        ([[1, 2], [np.inf, 4]], r"table\[1, 0\] is inf"),
        (sp.csr_array([[0, 2], [np.nan, 4]]), r"table\[1, 0\] is missing"),
        (np.ma.masked_equal(TABLE, 3), r"table\[1, 0\] is missing"),
        (pd.array([1, None], dtype="Int64"), r"table\[1\] is missing"),
        ([[1, 2], [3]], "differ in length"),
        ([1, "2.5"], r"table\[1\] is the text '2.5'"),
        ([1, 2j], "complex"),
        ({"a": 1, "b": None}, r"table\['b'\] is missing"),
        ({1, 2}, "no order"),
        (pd.DataFrame({"a": [1, None]}, dtype="Int64"), r"table\[1, 'a'\] is missing"),
        (pd.DataFrame({"a": [1.0, 2], "b": [2.0, 3]}).pct_change(), "dropna"),
        (pd.DataFrame({"a": [1], "day": pd.to_datetime(["2020-01-02"])}), "'day'.*set_index"),
        (pd.DataFrame({"a": ["1,50"]}, index=["mon"]), r"table\['mon', 'a'\] is the text"),
    ],
)
def test_bad_entries_are_named(given, message):
    with pytest.raises(ModelError, match=message):
        data.clean(given, "table")


def test_infinities_pass_only_when_asked_for():
    assert data.clean([1, -np.inf], "bounds", infinite=True).values[1] == -np.inf
    with pytest.raises(ModelError, match="missing"):
        data.clean([1, np.nan], "bounds", infinite=True)


def test_labels_align_and_default_labels_follow_the_order():
    labelled = data.clean(pd.DataFrame(TABLE, columns=["b", "a"]), "table")
    assert labelled.aligned(1, ["a", "b"], 2, "variable").values[0].tolist() == [2, 1]
    default = data.clean(pd.DataFrame(TABLE), "table")
    assert default.aligned(1, ["a", "b"], 2, "variable").values[0].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("columns", "keys", "message"),
    [
        (["a", "c"], ["a", "b"], "no entry for the variable 'b'. It has 'c'"),
        (["a", "c"], ["a"], "'c', which is no variable"),
        (["a", "a"], ["a", "b"], "'a' appears more than once"),
        (None, ["a", "b", "c"], "2 columns where 3 are needed"),
    ],
)
def test_labels_that_do_not_match_are_named(columns, keys, message):
    table = data.clean(pd.DataFrame(TABLE, columns=columns), "table")
    with pytest.raises(ModelError, match=message):
        table.aligned(1, keys, len(keys), "variable")


@pytest.mark.parametrize("digits", [3, 4, 6])
@pytest.mark.parametrize("exact", [[1 / 3] * 3, [1 / 12] * 6 + [1 / 6] * 3, [1 / 7] * 7])
def test_rounded_probabilities_are_restored(exact, digits):
    restored = checked_probabilities(np.round(exact, digits), None, len(exact), "p")
    assert restored == pytest.approx(exact, abs=1e-15)


def test_single_precision_probabilities_are_restored():
    exact = [0.1, 0.2, 0.3, 0.4]
    assert checked_probabilities(np.float32(exact), None, 4, "p") == pytest.approx(exact, abs=1e-15)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([0.3, 0.3, 0.3], "sum to 0.9,"),
        ([0.5, 0.25, 0.22], "sum to 0.97"),
        ([50, 30, 20], "sum to 100"),
        ([0, 0, 0], "sum to 0"),
        ([0.7, -0.2, 0.5], r"p\[1\] is -0.2"),
        ([0.5, 0.5], "2 entries where 3"),
    ],
)
def test_wrong_probabilities_are_refused(given, message):
    with pytest.raises(ModelError, match=message):
        checked_probabilities(given, None, 3, "p")
