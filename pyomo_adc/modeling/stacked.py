"""Many inner problems, given as arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import overload

import numpy as np
import pyomo.environ as pyo
from pyomo.common.enums import ObjectiveSense
from scipy import sparse

from pyomo_adc.convex.affine import Affine, Vector
from pyomo_adc.convex.factors import root
from pyomo_adc.errors import ModelError
from pyomo_adc.inner.accuracy import input_error
from pyomo_adc.inner.matrices import Matrix, as_dense, stored, times
from pyomo_adc.inner.roots import roots
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.data import mapped
from pyomo_adc.modeling.given import Numbers, Variables, aligned
from pyomo_adc.modeling.hints import Array, Expressions, Scalar
from pyomo_adc.modeling.labels import Labels
from pyomo_adc.modeling.sheets import Sheet
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Holder

#: Each argument's axes, after the optional first one by scenario, and its value if left out.
#: The axes are `x` for outer variables, `y` for inner ones, `r` for rows, and `s` for scenarios.
ARRAYS = {
    "cost": ("y", None),
    "outer_cost": ("yx", 0.0),
    "quadratic": ("yy", 0.0),
    "matrix": ("ry", 0.0),
    "outer_matrix": ("rx", 0.0),
    "row_lower": ("r", -np.inf),
    "row_upper": ("r", np.inf),
    "lower": ("y", -np.inf),
    "upper": ("y", np.inf),
    "weights": ("", None),
}


class Stacked(Holder):
    """N inner LPs or QPs, one for each scenario, as arrays for ``OptimalValue(stacked=...)``.

    With ``x`` the k outer variables, each scenario has n inner variables ``y``, m constraints,
    and the problem::

        minimise    (cost + outer_cost @ x) @ y + y @ quadratic @ y / 2
        subject to  row_lower <= matrix @ y + outer_matrix @ x <= row_upper
                    lower <= y <= upper

    The term is the sum of the optimal values times ``weights``. This is much faster than a Pyomo
    block for each scenario.

    An array of the shape below is shared by all scenarios, and a shared matrix may be sparse. An
    array with one more axis, the first, of length N, differs by scenario. Arrays may be nested
    lists, NumPy arrays or pandas objects. They are copied, but any mutable Params in them are read
    anew at each solve.

    Args:
        variables: The outer variables ``x``: an indexed Var, or a list or dict of variables,
            expressions and numbers. Labelled columns of ``outer_cost`` and ``outer_matrix`` are
            matched to them by label. Everything else goes by position.
        cost: The linear cost of ``y``, of shape (n,).
        outer_cost: The change of that cost per unit of ``x``, of shape (n, k). The default is 0.
        quadratic: The Hessian of the cost, of shape (n, n). It must be positive semidefinite if
            minimised, and negative semidefinite if maximised. The default is 0.
        matrix: The constraints' coefficients of ``y``, of shape (m, n). The default is 0.
        outer_matrix: Their coefficients of ``x``, of shape (m, k). The default is 0.
        row_lower: The constraints' lower sides, of shape (m,), or one number for all. The
            default is ``-inf``.
        row_upper: Their upper sides, likewise. The default is ``inf``. Equal sides make an
            equality.
        lower: The lower bounds of ``y``, of shape (n,), or one number for all. The default is
            ``-inf``, not 0.
        upper: The upper bounds of ``y``, likewise. The default is ``inf``.
        weights: N numbers, or one for all, none negative. The default is 1 / N. If the term is
            the ``loss`` or ``gain`` of another, they are the default probabilities.
        sense: ``pyo.minimize`` or ``pyo.maximize``, for all the inner problems.

    Raises:
        ModelError: If an entry is no number, or is infinite other than in a side or a bound, or
            if ``sense`` is neither of the two. When the term is evaluated or solved: if shapes
            disagree, a weight is negative, a lower limit is above its upper one, or a problem is
            not convex.

    Example:
        Sell at 3 what is in stock, up to a demand of 10, 20 or 30. Stock costs 1.5 a unit.

        >>> import pyomo.environ as pyo
        >>> import pyomo_adc as adc
        >>> m = pyo.ConcreteModel()
        >>> m.stock = pyo.Var(bounds=(0, 100))
        >>> sales = adc.Stacked(
        ...     [m.stock], cost=[3], sense=pyo.maximize,
        ...     matrix=[[1]], outer_matrix=[[-1]], row_upper=0,  # y - stock <= 0
        ...     lower=0, upper=[[10], [20], [30]],
        ... )
        >>> m.sales = adc.OptimalValue(stacked=sales)
        >>> m.cost = pyo.Objective(expr=1.5 * m.stock - m.sales.expr)
        >>> results = pyo.SolverFactory("prox_adc").solve(m)
        >>> m.sales.by_scenario().solutions.round(3).tolist()
        [[10.0], [20.0], [20.0]]
    """

    def __init__(
        self,
        variables: Expressions | Scalar,
        cost: Array,
        *,
        outer_cost: Array | None = None,
        quadratic: Array | None = None,
        matrix: Array | None = None,
        outer_matrix: Array | None = None,
        row_lower: Array | None = None,
        row_upper: Array | None = None,
        lower: Array | None = None,
        upper: Array | None = None,
        weights: Array | None = None,
        sense: ObjectiveSense | int = pyo.minimize,
    ) -> None:
        given = locals()
        self._variables = Variables(variables, "Stacked's variables")
        self._arrays = {
            name: Numbers(_densified(given[name]), f"Stacked's {name}", infinite=bool(default))
            for name, (_, default) in ARRAYS.items()
            if given[name] is not None
        }
        if sense not in (pyo.minimize, pyo.maximize):
            raise ModelError(f"Stacked's sense is {sense!r}. Give pyo.minimize or pyo.maximize.")
        self.sense = float(int(sense))

    def _holds(self) -> list[object]:
        return [self._variables, self._arrays]

    def _read(self, reader: Reader) -> tuple[Stack, Vector]:
        """The problems as a stack of minima, and their weights. A maximum has its cost negated."""
        labels, inputs = self._variables.read(reader, of_variables=True)
        term = str(reader.inside)
        arrays, count = self._checked(labels, len(inputs), term)
        weights = np.broadcast_to(arrays.get("weights", 1 / count), count)
        for at in np.flatnonzero(weights < 0)[:1]:
            raise ModelError(f"Stacked's weights[{at}] in '{term}' is negative. Give weights >= 0.")
        _check_limits(arrays, term)
        return self._stack(arrays, inputs, count, reader), weights

    def _stack(
        self, arrays: dict[str, Matrix], inputs: Affine, count: int, reader: Reader
    ) -> Stack:
        """The problems as minima in the slots `u`, where the outer variables are `x = M u + x0`.

        `M` goes into the matrices that multiply `x`, and `x0` into the cost and the sides.
        """
        frozen = None
        is_fixed = np.bincount(inputs.rows, minlength=len(inputs)) == 0
        errors = input_error(inputs.constant[None]) * is_fixed
        if reader.frozen:  # the outer values stay inputs, so that the blocks are those of a solve
            frozen = inputs.constant
            inputs = Affine.of(np.arange(len(frozen)))
        mapping, slots, *_ = Sheet.of(inputs)
        origin = inputs.constant[None]
        c = arrays["cost"]
        shift: Vector | float = 0.0
        if origin.any():
            shift = times(arrays["outer_matrix"], origin)
            c = c + times(arrays["outer_cost"], origin)
        C = mapped(arrays["outer_cost"], mapping)
        return Stack(
            names=_Names(str(reader.inside), range(count)),
            inputs=slots[None],
            c=c * self.sense,
            C=C if self.sense > 0 else -C,
            R=_roots(arrays["quadratic"] * self.sense, str(reader.inside)),
            A=mapped(arrays["outer_matrix"], mapping),
            B=arrays["matrix"],
            lo=arrays["row_lower"] - shift,
            hi=arrays["row_upper"] - shift,
            lower=arrays["lower"],
            upper=arrays["upper"],
            leeway=times(abs(arrays["outer_matrix"]), errors),
            frozen=frozen,
        )

    def _checked(self, labels: Labels, inputs: int, term: str) -> tuple[dict[str, Matrix], int]:
        """The arrays by name, in the shapes that a `Stack` takes, and the number of scenarios. The
        first array with an axis sets its size, and the others must agree."""
        sizes = {"x": inputs}
        arrays = {}
        for name, given in self._arrays.items():
            data = given.read()
            axes = ARRAYS[name][0]
            if axes.endswith("x") and data.ndim >= 2:
                data = aligned(data, data.ndim - 1, labels, inputs)
            if not data.ndim and name != "cost" and len(axes) < 2:
                arrays[name] = data.values
                continue
            by_scenario = data.ndim == len(axes) + 1
            named = "s" * by_scenario + axes
            shape = data.values.shape
            if len(named) != data.ndim or any(
                sizes.setdefault(a, n) != n for a, n in zip(named, shape, strict=True)
            ):
                wanted = tuple(sizes.get(axis, "any") for axis in axes)
                raise ModelError(
                    f"{data.name} in '{term}' has shape {shape}. Give shape {wanted}, or that "
                    f"for each of the {sizes.get('s', 'N')} scenarios."
                )
            values = data.values if len(axes) == 2 else as_dense(data.values)
            if not by_scenario:
                values = stored(values) if len(axes) == 2 else values[None]
            arrays[name] = values
        _fill_in(arrays, sizes)
        if not sizes.get("s", 1):
            raise ModelError(f"'{term}' has no scenarios. Give at least one.")
        return arrays, sizes.get("s", 1)


@dataclass
class _Names:
    """The names of some scenarios, without a string for each."""

    term: str
    scenarios: range

    def __len__(self) -> int:
        return len(self.scenarios)

    @overload
    def __getitem__(self, which: int) -> str: ...

    @overload
    def __getitem__(self, which: slice) -> _Names: ...

    def __getitem__(self, which: int | slice) -> str | _Names:
        found = self.scenarios[which]
        if isinstance(found, range):
            return _Names(self.term, found)
        return f"{self.term}, scenario {found}"


def _fill_in(arrays: dict[str, Matrix], sizes: dict[str, int]) -> None:
    """Add the defaults of the arrays that are left out, and make vectors of single numbers."""
    for name, (axes, default) in ARRAYS.items():
        shape = [sizes.get(axis, 0) for axis in axes]
        if name not in arrays and len(axes) == 2:
            arrays[name] = stored(sparse.csr_array(tuple(shape)))
        elif axes and not np.ndim(arrays.setdefault(name, default)):
            arrays[name] = np.full([1, *shape], arrays[name])


def _check_limits(arrays: dict[str, Matrix], term: str) -> None:
    """Refuse bounds or sides between which no number lies."""
    for low, high in (("lower", "upper"), ("row_lower", "row_upper")):
        empty = (arrays[low] > arrays[high]) | (arrays[low] == np.inf) | (arrays[high] == -np.inf)
        for scenario, at in np.argwhere(empty)[:1]:
            raise ModelError(
                f"Stacked's {low} and {high} in '{term}' admit no value at entry {at} of "
                f"scenario {scenario}. Give {low} <= {high}, with a finite number between them."
            )


def _densified(given: object) -> object:
    """A list of sparse matrices, one for each scenario, as one dense array. Other data stays as it
    is."""
    if isinstance(given, list | tuple) and any(sparse.issparse(entry) for entry in given):
        return np.array([as_dense(entry) if sparse.issparse(entry) else entry for entry in given])
    return given


def _roots(quadratic: Matrix, term: str) -> Matrix:
    """Each block's `R` with `R'R = quadratic`. A sparse matrix gives a sparse one."""
    if not abs(quadratic).sum():
        return np.zeros((1, 0, quadratic.shape[-1]))
    if sparse.issparse(quadratic):
        factor = root((quadratic + quadratic.T) / 2)
        if factor is not None:
            return stored(factor)
        scenario = 0
    else:
        factors, faulty = roots((quadratic + quadratic.swapaxes(1, 2)) / 2)
        if not faulty.any():
            return factors
        scenario = int(np.argmax(faulty))
    raise ModelError(
        f"The inner problem '{term}', scenario {scenario}, is not convex. Give a `quadratic` that "
        "is positive semidefinite if minimised, and negative semidefinite if maximised."
    )
