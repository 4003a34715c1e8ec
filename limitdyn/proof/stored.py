"""What a run's folder offers to a proof: its last point, and the name of its problem."""

import os
from pathlib import Path

from ..admm.solution import Solution
from ..base.errors import InputError
from ..base.files import read_json
from ..formats.load import load
from ..problem.catalogue import is_builtin
from ..problem.sdp import SDP
from ..runs.checkpoint import is_checkpoint_of, stored_solution
from ..runs.store import MAIN, REPORT, load_run


def solution_in(folder: str | os.PathLike, sdp: SDP) -> Solution:
    """The result of a stored run, or the point in its checkpoint if it left no result."""
    folder = Path(folder).expanduser()
    if (folder / REPORT).is_file():
        return load_run(folder).solution
    if (folder / MAIN).is_file():
        return stored_solution(folder / MAIN, sdp)
    raise InputError(f"{folder} holds no run")


def problem_of(folder: str | os.PathLike) -> tuple[SDP, str]:
    """A stored run's problem and its name: a built-in, or a file in the folder, beside it or here."""
    folder = Path(folder).expanduser()
    if not ((folder / REPORT).is_file() or (folder / MAIN).is_file()):
        raise InputError(f"{folder} is a folder, but holds no run")
    name = Path(str(read_json(folder / REPORT).get("problem"))).name if (folder / REPORT).is_file() else ""
    files = [str(place / name) for place in (folder, folder.parent, Path()) if os.path.isfile(place / name)]
    for source in [*files, *[name] * is_builtin(name)]:
        sdp = load(source, factor=False)
        if is_checkpoint_of(folder / MAIN, sdp):
            return sdp, name
    raise InputError(
        f"a run does not store its problem, and that of {folder} was not found; name it too, as in "
        f"limitdyn verify {name or 'FILE'} --run {folder} (verify(problem, folder) in Python)"
    )
