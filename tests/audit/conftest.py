import numpy as np
import pytest


@pytest.fixture(autouse=True)
def as_in_a_solve():
    """The audit relies on its caller to let divisions by zero pass in silence."""
    with np.errstate(all="ignore"):
        yield
