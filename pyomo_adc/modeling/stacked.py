"""Many inner problems, given as arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_adc.convex.affine import Affine
from pyomo_adc.errors import ModelError
from pyomo_adc.inner.matrices import Matrix, stored, times
from pyomo_adc.inner.roots import root, roots
from pyomo_adc.inner.stack import Stack
from pyomo_adc.modeling.data import dense
from pyomo_adc.modeling.given import Numbers, Variables, aligned
from pyomo_adc.reading.reader import Reader
from pyomo_adc.reading.substitution import Holder

#: Each argument's axes, after the optional first one by scenario, and its value if left out.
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
    """The inner problems, one per scenario, of an `OptimalValue(stacked=...)`:

        min (cost + outer_cost @ x) @ y + y @ quadratic @ y / 2
        subject to  row_lower <= matrix @ y + outer_matrix @ x <= row_upper,  lower <= y <= upper

    `x` is `variables`. An array with one more axis, the first, differs by scenario; without it, all
    scenarios share the array, and a matrix may be sparse. A side or a bound may be one number.
    The term is the sum of the optimal values times `weights`, which default to 1 / N.
    """

    def __init__(
        self,
        variables: Any,
        cost: Any,
        *,
        outer_cost: Any = None,
        quadratic: Any = None,
        matrix: Any = None,
        outer_matrix: Any = None,
        row_lower: Any = None,
        row_upper: Any = None,
        lower: Any = None,
        upper: Any = None,
        weights: Any = None,
        sense: Any = pyo.minimize,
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

    def _holds(self) -> list[Any]:
        return [self._variables, self._arrays]

    def _read(self, reader: Reader) -> tuple[Stack, Any]:
        """The stack, always minimised, and the weights."""
        labels, inputs = self._variables.read(reader, of_variables=True)
        arrays, count = self._checked(labels, len(inputs), str(reader.inside))
        weights = np.broadcast_to(
            arrays["weights"] if "weights" in self._arrays else 1 / count, count
        )
        for at in np.flatnonzero(weights < 0)[:1]:
            raise ModelError(f"Stacked's weights[{at}] is negative. Give weights >= 0.")
        for low, high in (("lower", "upper"), ("row_lower", "row_upper")):
            empty = (
                (arrays[low] > arrays[high]) | (arrays[low] == np.inf) | (arrays[high] == -np.inf)
            )
            for scenario, at in np.argwhere(empty)[:1]:
                raise ModelError(
                    f"Stacked's {low} and {high} admit no value at entry {at} of "
                    f"scenario {scenario}. Fix them."
                )
        frozen = None
        if reader.frozen:  # the outer values stay inputs, so that the blocks are those of a solve
            frozen = inputs.constant
            inputs = Affine.of(np.arange(len(frozen)))
        slots, inputs.columns = np.unique(inputs.columns, return_inverse=True)
        mapping = inputs.to_sparse(len(slots))
        origin = inputs.constant[None]
        C = arrays["outer_cost"]
        A = arrays["outer_matrix"]
        c = arrays["cost"]
        shift = times(A, origin) if origin.any() else 0.0
        c = c + times(C, origin) if origin.any() else c
        C, A = (_mapped(each, mapping) for each in (C, A))
        R = _roots(arrays["quadratic"] * self.sense, str(reader.inside))
        matrices = (C if self.sense > 0 else -C), R, A, arrays["matrix"]
        limits = (
            arrays["row_lower"] - shift,
            arrays["row_upper"] - shift,
            arrays["lower"],
            arrays["upper"],
        )
        return Stack(
            _Names(str(reader.inside), range(count)),
            slots[None],
            c * self.sense,
            *matrices,
            *limits,
            frozen=frozen,
        ), weights

    def _checked(self, labels: Any, inputs: int, term: str) -> tuple[dict[str, Any], int]:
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
            values = data.values if len(axes) == 2 else dense(data.values)
            arrays[name] = (
                values if by_scenario else stored(values) if len(axes) == 2 else values[None]
            )
        for name, (axes, default) in ARRAYS.items():
            shape = [sizes.get(axis, 0) for axis in axes]
            if name not in arrays and len(axes) == 2:
                arrays[name] = stored(sparse.csr_array(tuple(shape)))
            elif axes and not np.ndim(arrays.setdefault(name, default)):
                arrays[name] = np.full([1, *shape], arrays[name])
        if not sizes.get("s", 1):
            raise ModelError(f"'{term}' has no scenarios. Give at least one.")
        return arrays, sizes.get("s", 1)


class _Names:
    """The names of some scenarios, without a string for each."""

    def __init__(self, term: str, scenarios: range) -> None:
        self._term = term
        self._scenarios = scenarios

    def __len__(self) -> int:
        return len(self._scenarios)

    def __getitem__(self, which: Any) -> Any:
        found = self._scenarios[which]
        return (
            _Names(self._term, found)
            if isinstance(found, range)
            else f"{self._term}, scenario {found}"
        )


def _densified(given: Any) -> Any:
    if isinstance(given, list | tuple) and any(sparse.issparse(entry) for entry in given):
        return np.array([dense(entry) if sparse.issparse(entry) else entry for entry in given])
    return given


def _mapped(matrix: Matrix, mapping: Matrix) -> Matrix:
    """Each block's matrix times `mapping`."""
    rows, columns = mapping.shape
    if rows == columns and not (mapping - sparse.eye_array(rows)).count_nonzero():
        return matrix
    if sparse.issparse(matrix):
        return sparse.csr_array(matrix @ mapping)
    count, height, _ = matrix.shape
    return (matrix.reshape(count * height, rows) @ mapping).reshape(count, height, columns)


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
