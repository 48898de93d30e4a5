"""`display`, which shows only the types of component that Pyomo knows."""

from __future__ import annotations

import sys

from pyomo.core.base.block import BlockData

from pyomo_adc.plugins.interop.wrapping import Call, wrap
from pyomo_adc.reading.ownership import is_term_type


def _display(call: Call) -> None:
    """Display a block as Pyomo does, and add a section for each kind of active term on it."""
    call.proceed()
    block, filename, ostream, prefix = map(call.argument, range(4))
    if filename is not None:  # Pyomo has called this again, with the open file
        return
    ostream = sys.stdout if ostream is None else ostream
    prefix = prefix or ""
    for kind in filter(is_term_type, block._ctypes):
        components = block.component_map(kind, active=True)
        if components:
            ostream.write(f"{prefix}\n{prefix}  {kind.__name__} terms:\n")
            for component in components.values():
                component.display(prefix=prefix + "    ", ostream=ostream)


wrap(BlockData, "display", _display)
