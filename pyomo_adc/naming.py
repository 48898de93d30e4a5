"""Names of components, for messages."""

from __future__ import annotations


class Name:
    """A component's name, worked out only if it is shown, and pickled as plain text."""

    __slots__ = ("_component",)

    def __init__(self, component: object) -> None:
        self._component = component

    def __str__(self) -> str:
        return str(self._component)

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)
