"""Changes to Pyomo wait here until the first term or node of this package exists."""

from __future__ import annotations

import threading
from collections.abc import Callable

_LOCK = threading.RLock()
_waiting: list[Callable[[], object]] = []
_announced = threading.Event()


def defer(change: Callable[[], object]) -> None:
    """Make a change once a term or a node exists, which may be now."""
    with _LOCK:
        _waiting.append(change)
        if _announced.is_set():
            announce()


def announce() -> None:
    """Say that a term or a node is being made. Every change is in force when this returns."""
    if _announced.is_set() and not _waiting:
        return
    with _LOCK:
        _announced.set()
        while _waiting:
            _waiting[0]()
            del _waiting[0]  # only now, or another thread could pass while it is half made
