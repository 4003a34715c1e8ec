"""The trees of a CVXPY model, searched and copied by what their nodes hold. Importing this imports CVXPY.

CVXPY's own `tree_copy` calls each constructor again and loses options such as `keepdims`, and its
`parameters()` overlooks some. So every attribute of a node is followed here, and no constructor is called.
"""

from collections.abc import Iterator
from typing import Any

from cvxpy.utilities.canonical import Canonical


def nodes_of(tree: Any) -> list[Any]:
    """Every expression, constraint and objective that `tree` holds, once each."""
    found: dict[int, Any] = {}
    waiting = list(_nodes_among(tree))
    while waiting:
        node = waiting.pop()
        if id(node) not in found:
            found[id(node)] = node
            waiting.extend(_nodes_among(_state(node)))
    return list(found.values())


def swapped(tree: Any, swaps: dict[int, Any]) -> Any:
    """`tree` with `swaps[id(node)]` for each node that is listed. What holds none of them is not copied.

    `swaps` gains each node that is met, so what two trees share, their copies share too.
    """
    if isinstance(tree, Canonical):
        if id(tree) not in swaps:
            state = _state(tree)
            changed = swapped(state, swaps)
            swaps[id(tree)] = tree if changed is state else _with_state(type(tree), changed)
        return swaps[id(tree)]
    old = _items(tree)
    new = [swapped(item, swaps) for item in old]
    if all(a is b for a, b in zip(old, new, strict=True)):
        return tree
    return dict(zip(tree, new, strict=True)) if isinstance(tree, dict) else type(tree)(new)


def _state(node: Canonical) -> dict[str, Any]:
    """A node's attributes, without the answers that it has cached about its present arguments."""
    return {
        name: value
        for name, value in vars(node).items()
        if not (name.startswith("_lazy") or name.endswith("__cache__"))
    }


def _with_state(kind: type, state: dict[str, Any]) -> Any:
    node: Any = object.__new__(kind)
    vars(node).update(state)
    return node


def _items(value: Any) -> list[Any]:
    """What a list, a tuple or a dict holds. Anything else holds nothing."""
    if isinstance(value, dict):
        return list(value.values())
    return list(value) if isinstance(value, list | tuple) else []


def _nodes_among(value: Any) -> Iterator[Canonical]:
    if isinstance(value, Canonical):
        yield value
    for item in _items(value):
        yield from _nodes_among(item)
