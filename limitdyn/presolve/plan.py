"""The steps of presolve in their order, and their form in a checkpoint."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from ..base.linalg import Vector
from ..problem.sdp import SDP
from .blocks import InvariantBlocks
from .chordal import Chordal
from .cliques import Price
from .dependence import DependentFree, DependentRows
from .equilibration import Equilibration
from .sieve import Sieve, SieveOfS, SieveOfX
from .step import Step

Steps = tuple[Step, ...]
Finder = Callable[[SDP], Step | None]
Record = tuple[str, Mapping[str, np.ndarray]]  # a step's name and its choices

KINDS: dict[str, type[Step]] = {
    kind.name: kind for kind in (InvariantBlocks, SieveOfX, SieveOfS, DependentFree, DependentRows, Chordal)
}
SIEVES = SieveOfX.name, SieveOfS.name


def steps_for_admm(sdp: SDP, start: Sequence[Vector] = ()) -> Steps:
    """The steps that keep the iterates of ADMM from a `start` in these flat matrices."""
    return _found(sdp, [lambda sdp: InvariantBlocks.find(sdp, start)])


def rows_for_admm(sdp: SDP, units: Equilibration) -> Steps:
    """The step without which ADMM would drop an independent constraint, and so solve another problem."""
    return _found(sdp, [lambda sdp: DependentRows.find(sdp, units, plain=True)])


def all_steps(sdp: SDP, units: Equilibration, price: Price, omitted: Collection[str] = ()) -> Steps:
    """Every step that applies to a problem on the host with these `units`, but for those in `omitted`."""
    finders: list[tuple[str, Finder]] = [
        (InvariantBlocks.name, InvariantBlocks.find),
        *((sieve.name, sieve.find) for sieve in sieves_for(sdp)),
        (DependentFree.name, lambda now: DependentFree.find(now, units if now is sdp else None)),
        (DependentRows.name, lambda now: DependentRows.find(now, units if now is sdp else None)),
        (Chordal.name, lambda sdp: Chordal.find(sdp, price)),
    ]
    return _found(sdp, [find for name, find in finders if name not in omitted])


def sieves_for(sdp: SDP) -> tuple[type[Sieve], ...]:
    """The two sieves, in the order in which they run.

    The side that the user calls primal comes first, since across a gap only the first keeps its value.
    """
    return (SieveOfS, SieveOfX) if sdp.convention == "sdpa" else (SieveOfX, SieveOfS)


def contradiction_in(steps: Steps) -> Sieve | None:
    """The sieve that proves its side infeasible, if there is one. It is the last step."""
    last = steps[-1] if steps else None
    return last if isinstance(last, Sieve) and last.contradiction else None


def sieves_in(steps: Steps) -> list[Sieve]:
    return [step for step in steps if isinstance(step, Sieve)]


def records_of(steps: Steps) -> list[Record]:
    """The name and the choices of each step, as a checkpoint stores them."""
    return [(step.name, step.choices) for step in steps]


def replayed(sdp: SDP, records: Sequence[Record]) -> Steps:
    """The steps that `records_of` described, made again for the same problem on the host."""
    steps: list[Step] = []
    for name, choices in records:
        steps.append(KINDS[name](steps[-1].reduced if steps else sdp, **choices))
    return tuple(steps)


def _found(sdp: SDP, finders: Sequence[Finder]) -> Steps:
    """The steps that `finders` give in turn, each on what the last left. A contradiction ends them."""
    steps: Steps = ()
    for find in finders:
        with np.errstate(all="ignore"):  # data that overflow end in a status, as they would unreduced
            step = find(steps[-1].reduced if steps else sdp)
        steps += (step,) if step else ()
        if contradiction_in(steps):
            break
    return steps
