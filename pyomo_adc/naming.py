"""Names of components, for messages."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any


class Name:
    """A component's name, worked out only if it is shown, and pickled as plain text."""

    __slots__ = ("_component",)

    def __init__(self, component: object) -> None:
        self._component = component

    def __str__(self) -> str:
        return str(self._component)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


class Names(Sequence[Any]):
    """The `Name` of each of some components, made only when it is asked for."""

    def __init__(self, components: Sequence[object]) -> None:
        self._components = components

    def __len__(self) -> int:
        return len(self._components)

    def __getitem__(self, at: int | slice) -> Any:
        return Names(self._components[at]) if isinstance(at, slice) else Name(self._components[at])

    def __reduce__(self) -> tuple[type[list[str]], tuple[list[str]]]:
        return list, ([str(component) for component in self._components],)
