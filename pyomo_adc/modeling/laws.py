"""Distributions that are linear in the variables."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real

import numpy as np
from pyomo.core.expr.numvalue import NumericValue
from scipy import sparse

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.modeling import data
from pyomo_adc.modeling.covariance import covariance_factor
from pyomo_adc.modeling.given import Numbers, Variables, affine, aligned, is_indexed
from pyomo_adc.modeling.hints import Array, Expressions, Scalar
from pyomo_adc.modeling.labels import leading
from pyomo_adc.modeling.law_algebra import Law, Linear
from pyomo_adc.modeling.sheets import Sheet
from pyomo_adc.reading.reader import Reader


class Sampled(Linear):
    """A distribution with the value ``coefficients[s] @ variables + constant`` in scenario ``s``.

    Give it as the ``loss`` or ``gain`` of a ``ValueAtRisk``, ``ConditionalValueAtRisk`` or
    ``Probability``, which also takes the scenarios' probabilities. No Pyomo expression is built
    for a scenario, so this is much faster than a list of expressions.

    Sums, differences, multiples, ``abs``, ``adc.maximum`` and ``adc.minimum`` give new
    distributions, scenario by scenario. They share the data, and nest to any depth. Numbers, affine
    expressions and arrays with a number for each scenario may take part. A factor or a divisor is
    a number, a Param or such an array.

    Args:
        coefficients: A table of N scenarios by n variables: a nested list, a NumPy array, a SciPy
            sparse matrix, a DataFrame, a dict of dicts, or a dict or Param keyed by
            ``(scenario, variable)``. For one variable, N numbers will do. It is copied, but any
            mutable Params in it are read anew at each solve. The labels of its first axis, such
            as a DataFrame's index, name the scenarios.
        variables: An indexed Var, or a list, dict or Series of n variables, expressions and
            numbers. Labelled columns are matched to them by label, and others by position.
            The default labels of pandas, 0, 1, 2, ..., count only beside those same integers.
        constant: A number or an expression that all scenarios share; or N numbers, in a list,
            array, dict, Series or Param.

    Raises:
        ModelError: If an entry is missing, infinite or no number, or for other arithmetic than
            the above. Shapes and labels that do not match are refused when the term is evaluated
            or solved.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.held = pyo.Var(["bonds", "stocks"], initialize=50)
        >>> returns = adc.Sampled([[0.01, 0.05], [0.02, -0.08], [0.0, -0.02], [0.01, 0.1]], m.held)
        >>> m.risk = adc.ValueAtRisk(loss=-returns, level=0.75)
        >>> round(pyo.value(m.risk.expr), 6)
        1.0
    """

    def __init__(
        self, coefficients: Array, variables: Expressions | Scalar, constant: Array = 0
    ) -> None:
        self._coefficients = Numbers(coefficients, "Sampled's coefficients")
        self._variables = Variables(variables, "Sampled's variables")
        shared = isinstance(constant, Real | NumericValue) and not is_indexed(constant)
        self._shared = [constant if shared else 0.0]
        self._constants = None if shared else Numbers(constant, "Sampled's constant")

    def _holds(self) -> list[object]:
        return [self._variables, self._shared, self._factor, self._coefficients, self._constants]

    def _sheet(self, reader: Reader) -> Sheet:
        """The value `factor * (coefficients @ variables + constants) + shared` in each scenario."""
        labels, inputs = self._variables.read(reader)
        factor = self._present_factor(reader)
        inputs = inputs * factor
        table = self._coefficients.read(table=True)
        if table.ndim == 1 and len(inputs) == 1:
            table = replace(table, values=table.values[:, None], labels=(*table.labels, None))
        if table.ndim != 2 or not table.values.shape[0]:
            raise ModelError(
                f"{table.name} in '{reader.inside}' have shape {table.values.shape}. Give one row "
                "for each scenario and one column for each variable."
            )
        table = aligned(table, 1, labels, len(inputs))
        count = table.values.shape[0]
        scenarios = table.labels[0]
        shared = affine(reader, self._shared)
        constants = table.values @ inputs.constant + shared.constant
        if self._constants is not None:
            own = self._constants.read()
            if own.ndim:
                own = data.vector(own).aligned(0, scenarios, count, "scenario")
                scenarios = leading(scenarios, own.labels[0])
            constants = constants + factor * own.values
        both = Sheet.of(Affine.stack([inputs, shared]))
        matrix = data.mapped(table.values, both.matrix[:-1])
        if len(shared.columns):
            extra = sparse.csr_array(np.ones((count, 1))) @ both.matrix[-1:]
            matrix = matrix + (extra if sparse.issparse(matrix) else extra.toarray())
        if not sparse.issparse(matrix):
            matrix = np.ascontiguousarray(matrix)
        return Sheet(matrix, both.slots, constants, scenarios)


class Normal(Linear):
    """The distribution of ``Z @ variables + constant``, for a normal vector ``Z ~ N(mean, cov)``.

    Give it as the ``loss`` or ``gain`` of a ``ValueAtRisk``, ``ConditionalValueAtRisk`` or
    ``Probability``, which then uses the exact formula and no scenarios. The VaR of such a loss is
    convex at levels above one half.

    Arithmetic on a distribution ``d`` gives a new one that shares the data: ``-d``; ``a * d`` and
    ``d / a``, for a number or Param ``a``; and ``d + e``, ``d - e`` and ``e - d``, for a number
    or an affine expression ``e``. It takes no ``abs``, ``adc.maximum`` or ``adc.minimum``, and
    cannot be combined with an array or another distribution.

    Args:
        mean: The n means, in a list, array, dict, Series or Param; or one number for all. Like
            ``cov`` it is copied, but any mutable Params in it are read anew at each solve.
        cov: The n x n covariance matrix: a nested list, an array, a sparse matrix, a DataFrame,
            a dict of dicts, or a dict or Param keyed by pairs. If the entries of ``Z`` are
            independent, give their n variances (not standard deviations), or one for all.
        variables: An indexed Var, or a list, dict or Series of n variables, expressions and
            numbers. Labelled data is matched to them by label, and other data by position.
        constant: A number or an expression.

    Raises:
        ModelError: If an entry is missing, infinite or no number, or for other arithmetic than
            the above. When the term is evaluated or solved: if shapes or labels do not match,
            or ``cov`` is not symmetric and positive semidefinite.

    Example:
        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.x = pyo.Var([1, 2], initialize=1)
        >>> cost = adc.Normal(mean=[10, 20], cov=[9, 16], variables=m.x)
        >>> m.risk = adc.ValueAtRisk(loss=cost, level=0.975)
        >>> round(pyo.value(m.risk.expr), 2)  # 30 + 1.96 * 5
        39.8
    """

    _is_on_scenarios = False

    def __init__(
        self, mean: Array, cov: Array, variables: Expressions | Scalar, constant: Scalar = 0
    ) -> None:
        self._mean = Numbers(mean, "Normal's mean")
        self._cov = Numbers(cov, "Normal's cov")
        self._variables = Variables(variables, "Normal's variables")
        self._shared = [constant]

    def __abs__(self) -> Law:
        """Raise ``ModelError``, since the absolute value of a normal variable is not normal."""
        raise ModelError(
            "abs() of a Normal distribution is not normal. Draw scenarios from it, and take "
            "abs() of an adc.Sampled."
        )

    def _holds(self) -> list[object]:
        return [self._variables, self._shared, self._factor, self._mean, self._cov]

    def _moments(self, reader: Reader) -> tuple[Affine, Affine]:
        """The mean, and affine functions whose Euclidean norm is the standard deviation."""
        labels, inputs = self._variables.read(reader)
        inputs = inputs * self._present_factor(reader)
        count = len(inputs)
        mean = _repeated(self._mean.read(), count)
        cov = _repeated(self._cov.read(table=True), count)
        mean = aligned(data.vector(mean), 0, labels, count)
        labels = leading(mean.labels[0], labels, *cov.labels)
        if cov.ndim > 2:
            raise ModelError(f"{cov.name} has shape {cov.values.shape}. Give a square matrix.")
        for axis in range(cov.ndim):
            cov = aligned(cov, axis, labels, count)
        deviations = inputs.through(covariance_factor(cov, str(reader.inside)))
        return (inputs * mean.values).total() + affine(reader, self._shared), deviations


def is_certain(deviations: Affine) -> bool:
    """Whether the standard deviation `|deviations|` of a `Normal` is 0 at every point."""
    return not deviations.values.any() and not deviations.constant.any()


def _repeated(given: data.Data, count: int) -> data.Data:
    """A single number as `count` equal entries. Other data stays as it is."""
    if given.ndim:
        return given
    return replace(given, values=np.full(count, given.values), labels=(None,))
