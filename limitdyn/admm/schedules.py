"""Knowing an optax schedule again. Each is a new closure, and to `jit` a new program."""

import types
from collections.abc import Callable, Hashable
from typing import Any


class Schedule:
    """Two of optax's own are equal if they have the same code and numbers. Any other equals only itself."""

    def __init__(self, function: Callable):
        self.function, self._key = function, _key(function)

    def __call__(self, count: Any) -> Any:
        return self.function(count)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _key(value: Any) -> Hashable:
    if isinstance(value, types.FunctionType) and (value.__module__ or "").startswith("optax."):
        return value.__code__, *(_key(_content(cell)) for cell in value.__closure__ or ())
    if isinstance(value, dict | list | tuple):
        return type(value), *map(_key, value.items() if isinstance(value, dict) else value)
    if value is None or isinstance(value, bool | int | float | str):
        return type(value).__name__, value
    # A `Schedule` keeps the value alive, so no other can take its id.
    return value if isinstance(value, types.MethodType) else id(value)


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that this schedule never set
        return None
