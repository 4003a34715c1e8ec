"""Loops that drop what their caller never reads.

JAX removes dead code from branches and scans, but keeps all that a `while_loop` carries, and so does XLA. A
caller who reads only X would compile the records of the history too. The rule here prunes our own loops, and
leaves every other as JAX does.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn
from jax.interpreters import partial_eval

Carry = TypeVar("Carry")

_SCOPE = "limitdyn_loop"
_PARAMETERS = {"cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts"}  # a loop with others is left whole


def pruned_while(condition: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """The result of `lax.while_loop`. Under `jit`, only the parts that are used are compiled."""
    with jax.named_scope(_SCOPE):
        return lax.while_loop(condition, body, carry)


def _rule(used: list[bool], loop: JaxprEqn) -> tuple[list[bool], JaxprEqn | None]:
    """Which inputs the `used` outputs of a loop need, and the loop that computes no more than that."""
    if not any(used) and not loop.effects:
        return [False] * len(loop.invars), None
    if loop.effects or loop.params.keys() != _PARAMETERS or _SCOPE not in str(loop.source_info.name_stack):
        return [True] * len(loop.invars), loop
    kept = _needed(used, loop.params)
    condition, in_condition = _pruned(loop.params["cond_jaxpr"], [True], kept)
    body, in_body = _pruned(loop.params["body_jaxpr"], kept, kept)
    inputs = in_condition + in_body + kept
    return inputs, loop.replace(
        invars=list(compress(loop.invars, inputs)),
        outvars=list(compress(loop.outvars, kept)),
        params={
            "cond_jaxpr": condition,
            "cond_nconsts": sum(in_condition),
            "body_jaxpr": body,
            "body_nconsts": sum(in_body),
        },
    )


def _needed(used: list[bool], parameters: dict[str, Any]) -> list[bool]:
    """The parts of the carry on which the `used` ones or the condition depend, after any number of rounds."""

    def with_inputs(wanted: list[bool], function: ClosedJaxpr, outputs: list[bool]) -> list[bool]:
        read = partial_eval.dce_jaxpr(function.jaxpr, outputs)[1][-len(wanted) :]
        return [old or new for old, new in zip(wanted, read, strict=True)]

    kept = with_inputs(used, parameters["cond_jaxpr"], [True])
    while (more := with_inputs(kept, parameters["body_jaxpr"], kept)) != kept:
        kept = more
    return kept


def _pruned(function: ClosedJaxpr, outputs: list[bool], kept: list[bool]) -> tuple[ClosedJaxpr, list[bool]]:
    """`function` from the `kept` carry to these `outputs`, and which of its constants it still takes."""
    constants = len(function.jaxpr.invars) - len(kept)
    jaxpr, inputs = partial_eval.dce_jaxpr(function.jaxpr, outputs, [False] * constants + kept)
    return ClosedJaxpr(jaxpr, function.consts), inputs[:constants]


partial_eval.dce_rules.setdefault(lax.while_p, _rule)
