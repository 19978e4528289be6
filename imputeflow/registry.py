"""Explicit, lazily loaded registries that other packages extend through entry points."""

from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import EntryPoint, entry_points
from typing import Generic, TypeVar

from imputeflow.errors import PlanError, suggest

T = TypeVar("T")


class Registry(Generic[T]):
    """Names mapped to "module:attribute". A built-in name cannot be replaced by a plugin."""

    def __init__(self, kind: str, group: str, built_in: Mapping[str, str]) -> None:
        self._kind = kind
        self._group = group
        self._built_in = {name: EntryPoint(name, target, group) for name, target in built_in.items()}

    def _entries(self) -> dict[str, EntryPoint]:
        return {entry.name: entry for entry in entry_points(group=self._group)} | self._built_in

    def __contains__(self, name: str) -> bool:
        return name in self._built_in or name in self._entries()

    def names(self) -> list[str]:
        return sorted(self._entries())

    def in_order(self) -> Iterator[T]:
        """Those of other packages, and then ours. Each is imported only when it is reached."""
        others = sorted(self._entries().keys() - self._built_in.keys())
        return map(self.load, [*others, *self._built_in])

    def load(self, name: str, key: Sequence[str | int] = ()) -> T:
        entry = self._built_in.get(name) or self._entries().get(name)
        if entry is None:
            raise PlanError(f"There is no {self._kind} '{name}'. {suggest(name, self.names())}", key)
        loaded: T = entry.load()
        return loaded
