"""Teaching Pyomo's own transformations and tools about terms.

Pyomo has no hook for a new type of block, so the methods concerned are wrapped. Importing this only
lists the changes; `reading/first_use.py` makes them when the first term or node exists. On a model
with neither, each wrapper goes straight to what it wraps.
"""

from pyomo_adc.plugins.interop import (  # noqa: F401
    disjunctions,
    display,
    intervals,
    preprocessing,
    scaling,
    stored,
    structure,
    units,
    writers,
)
