"""Teaching Pyomo's own transformations and tools about terms.

Pyomo has no hook for a new type of block, so importing this package wraps the methods concerned.
On a model without terms, each wrapper only calls what it wraps.
"""

from pyomo_adc.plugins.interop import (  # noqa: F401
    disjunctions,
    intervals,
    preprocessing,
    scaling,
    stored,
    structure,
    writers,
)
