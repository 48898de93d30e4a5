"""The user's signal handlers, whose exceptions must pass through whatever solver is running."""

from __future__ import annotations

import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any


def _handlers() -> dict[int, Callable[..., Any]]:
    """By signal, its handler in Python. Only the main thread runs those."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    found = {int(number): signal.getsignal(number) for number in signal.valid_signals()}
    return {number: handler for number, handler in found.items() if callable(handler)}


def is_from_a_handler(error: BaseException) -> bool:
    """Whether a signal handler raised this exception, and not the code that it interrupted."""
    functions = [getattr(handler, "func", handler) for handler in _handlers().values()]
    codes = {getattr(each, "__code__", None) for f in functions for each in (f, type(f).__call__)}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def keeping(
    raised: list[BaseException], passes_on: bool, function: Callable[..., object], *given: object
) -> None:
    """Call the function, and add any exception to `raised`. If it `passes_on`, raise that too."""
    try:
        function(*given)
    except BaseException as error:
        raised.append(error)
        if passes_on:
            raise


@contextmanager
def watching_handlers(passes_on: bool) -> Iterator[list[BaseException]]:
    """Collect what the handlers raise within the block, where a solver may swallow it. Anything but
    Ctrl-C is raised at the end."""
    raised: list[BaseException] = []
    with ExitStack() as stack:
        for number, handler in _handlers().items():
            stack.callback(signal.signal, number, handler)
            signal.signal(number, partial(keeping, raised, passes_on, handler))
        yield raised
    for error in raised:
        if not isinstance(error, KeyboardInterrupt):
            raise error
