"""Where arrays live: a front door works on the device of its inputs, and returns its results there."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from .arrays import is_traced

Function = TypeVar("Function", bound=Callable)


def present_device() -> jax.Device:
    """The device that a new array goes to. Unlike `jax.local_devices()[0]`, it obeys `default_device`."""
    with jax.core.eval_context():
        return jax.device_put(np.zeros((), np.float32)).device


def on_cpu(*trees: Any) -> bool:
    """Whether a program of these concrete arguments would run on a CPU."""
    devices = [device for array in _concrete_arrays(trees) for device in array.devices()]
    return all(device.platform == "cpu" for device in devices or [present_device()])


def beside_inputs(door: Function) -> Function:
    """`door`, with every array that it makes on the device of its inputs."""

    @functools.wraps(door)
    def call(*arguments: Any, **keywords: Any) -> Any:
        arrays = _concrete_arrays((arguments, keywords))
        first = next((array for array in arrays if array.committed), arrays[0] if arrays else None)
        if first is None or len(first.devices()) > 1 or is_traced(arguments, keywords):
            return door(*arguments, **keywords)
        (device,) = first.devices()
        if device == present_device():
            return door(*arguments, **keywords)
        with jax.default_device(device):
            result = door(*arguments, **keywords)
        # Or the next operation on a result would take it to the default device.
        return jax.tree.map(lambda leaf: jax.device_put(leaf, device) if _is_concrete(leaf) else leaf, result)

    return cast(Function, call)


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)


def _concrete_arrays(tree: Any) -> list[jax.Array]:
    return list(filter(_is_concrete, jax.tree.leaves(tree)))
