"""How Pyomo's methods are wrapped and its tables extended, from the first term or node on."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, NamedTuple

from pyomo_adc.reading import first_use


class Call(NamedTuple):
    """A call of one of Pyomo's methods, with its arguments as they came."""

    original: Callable[..., Any]
    #: The method's parameters, from `self` on.
    names: tuple[str, ...]
    args: tuple[Any, ...]
    keywords: dict[str, Any]

    def proceed(self) -> Any:
        """Run Pyomo's own code."""
        return self.original(*self.args, **self.keywords)

    def argument(self, position: int) -> Any:
        """Return an argument, given by position or by name, or None. Position 0 is `self`."""
        if position < len(self.args):
            return self.args[position]
        return self.keywords.get(self.names[position])


#: Stands in for a method. On a model with nothing of ours it must only `proceed`.
Wrapper = Callable[[Call], Any]


def wrap(owner: type, method: str, wrapper: Wrapper) -> None:
    """From the first use on, give each call of `owner.method` to `wrapper`."""
    first_use.defer(partial(_replace, owner, method, wrapper))


def extend(table: dict[Any, Any], entries: Mapping[Any, object]) -> None:
    """From the first use on, let one of Pyomo's tables have entries for this package's types."""
    first_use.defer(partial(table.update, entries))


def _replace(owner: type, method: str, wrapper: Wrapper) -> None:
    original = getattr(owner, method)
    names = tuple(inspect.signature(original).parameters)

    @wraps(original)
    def wrapped(*args: object, **keywords: object) -> object:
        return wrapper(Call(original, names, args, keywords))

    setattr(owner, method, wrapped)
