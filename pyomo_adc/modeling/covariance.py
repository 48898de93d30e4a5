"""Checking and factoring the covariance matrix of a `Normal`."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pyomo_adc.errors import ModelError
from pyomo_adc.inner.matrices import Matrix, as_dense
from pyomo_adc.inner.roots import roots
from pyomo_adc.modeling.data import Data

# A covariance may miss symmetry or semidefiniteness by this share, as one in single precision does.
ROUNDING = 1e-6


def covariance_factor(cov: Data, term: str) -> Matrix:
    """A matrix `R` with `R'R = cov`, so that the standard deviation of `Z @ x` is `|R x|`. A vector
    `cov` is the diagonal. Raises `ModelError` if it is no covariance."""
    values = as_dense(cov.values)
    variances = values if cov.ndim == 1 else np.diagonal(values)
    if (variances < 0).any():
        at = [int(variances.argmin())] * cov.ndim
        raise ModelError(f"{cov.entry(*at)} in '{term}' is a negative variance. Give one >= 0.")
    if cov.ndim == 1:
        return sparse.diags_array(np.sqrt(values))
    sizes = np.sqrt(np.outer(variances, variances))
    skew = np.abs(values - values.T) - ROUNDING * sizes
    if (skew > 0).any():
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ModelError(
            f"{cov.entry(int(i), int(j))} in '{term}' differs from its mirror image, "
            f"{cov.entry(int(j), int(i))}. Give a symmetric matrix."
        )
    factors, faulty = roots((values + values.T)[None] / 2, ROUNDING * len(values) ** 0.5)
    if faulty[0]:
        excess = np.abs(values) - sizes - np.diag(variances)
        i, j = np.unravel_index(excess.argmax(), excess.shape)
        raise ModelError(
            f"{cov.name} in '{term}' is not positive semidefinite; its strongest correlation is at "
            f"{cov.entry(int(i), int(j))}. Give a covariance matrix."
        )
    return factors[0]
