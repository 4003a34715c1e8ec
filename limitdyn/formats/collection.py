"""Many problems at once, from lists, mappings and folders, each with a name of its own."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.text import distinct
from ..problem.sdp import SDP

ENDING = re.compile(r"\.(mat|dat|dat-s)(\.gz)?$", re.IGNORECASE)


def problem_files(folder: Path) -> list[Path]:
    """The files in and below a folder that end as problems do, in order. Hidden ones are left out."""
    return [
        path
        for path in sorted(folder.rglob("*"))
        if ENDING.search(path.name)
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    ]


def named_problems(problems: Any) -> dict[str, Any]:
    """Each problem by its name, with a folder's files in place of the folder. Nothing is read yet."""
    if isinstance(problems, Mapping):
        given: list[tuple[str | None, Any]] = [(str(name), source) for name, source in problems.items()]
    else:
        many = isinstance(problems, Iterable) and not isinstance(problems, str)
        given = [(None, source) for source in (problems if many else [problems])]
    pairs = [pair for name, source in given for pair in _members(name, source)]
    if not pairs:
        raise InputError("there are no problems; give files, folders, built-in names, SDPs or CVXPY models")
    names, sources = zip(*pairs, strict=True)
    return dict(zip(distinct(list(names)), sources, strict=True))


def _members(name: str | None, source: Any) -> list[tuple[str, Any]]:
    """The named problems in one source: the source itself, or the files of a folder."""
    if isinstance(source, SDP) or hasattr(source, "get_problem_data"):
        return [(name or ("SDP" if isinstance(source, SDP) else "CVXPY problem"), source)]
    if not isinstance(source, str | os.PathLike) or source == "":
        kind = "an empty name" if isinstance(source, str) else type(source).__name__
        raise InputError(
            f"a problem is a file, a folder, a built-in name, an SDP or a CVXPY model, not {kind}"
        )
    path = Path(os.path.expanduser(source))
    if not os.path.isdir(path):
        return [(name or path.name, source)]
    if not (files := problem_files(path)):
        raise InputError(f"{source} holds no file that ends in .dat-s, .dat or .mat, gzipped or not")
    return [((f"{name}/" if name else "") + file.relative_to(path).as_posix(), file) for file in files]
