"""The wait for a first result under `jit`, `vmap` and `grad`, beside the last release."""

from .common import header, row
from .fresh import RELEASE, ROOT, Plan, released
from .programs import PROGRAMS

_LIMIT = 300  # seconds
_TIMES = {"first": "First", "processor": "Its processor time", "second": "Second"}


def first_calls(plan: Plan) -> None:
    """Times the first call of each program, imports apart, and the quickest of the next few."""
    header("Call", *(cell for name in _TIMES.values() for cell in (f"{name}, s", f"{RELEASE}, s", "Ratio")))
    with released() as old:
        for name in plan.only or PROGRAMS:
            now, before = (plan.trial("program", _LIMIT, tree, called=name) for tree in (ROOT, old))
            row(name, *(cell for key in _TIMES for cell in (now[key], before[key], before[key] / now[key])))
