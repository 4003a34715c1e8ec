"""The paper's 25 instances: their groups, their files, and the built-ins that stand in for files."""

import re
from pathlib import Path

from limitdyn.formats.collection import ENDING, problem_files
from limitdyn.problem.catalogue import is_builtin

PAPER = {
    "easy": "1et2048 1zc1024 cphil12 G48mb G48mc hamming8 hamming9 theta12 theta102 theta123",
    "hard, I": "cnhil10 foot neu1g neu3g texture",
    "hard, II": "1dc1024 G40mb hand neosfbr25 r12000 swissroll",
    "hard, III": "1tc2048 cancer100 neosfbr30e8 neu2g",
}
GROUPS = {name: group for group, names in PAPER.items() for name in names.split()}
BUILT_IN = {
    "1dc1024": "1dc-1024",
    "1et2048": "1et-2048",
    "1tc2048": "1tc-2048",
    "1zc1024": "1zc-1024",
    "cnhil10": "cnhil-10",
    "cphil12": "cphil-12",
    "hamming8": "hamming-8-3-4",
    "hamming9": "hamming-9-5-6",
}
SMALL = "cnhil-6", "cnhil-8", "cphil-8", "1dc-64", "1dc-128", "1et-128", "1tc-128", "1zc-128"
WHERE = (
    "The instances are at https://plato.asu.edu/ftp/sparse_sdp.html in SDPA format. MATLAB copies of "
    "some are in the GitHub repositories ComputationalRobotics/2025-admmsdp-linearconv and "
    "unc-optimization/SieveSDP."
)
_FULL_NAMES = {"hamming834": "hamming8", "hamming956": "hamming9"}

Source = Path | str  # a file, or the name of a built-in


def paper_name(stem: str) -> str | None:
    """The paper's name for an instance, however it is punctuated: 1dc.1024, 1dc-1024, hamming_8_3_4."""
    plain = re.sub(r"[^a-z0-9]", "", stem.lower())
    return next((name for name in GROUPS if name.lower() == _FULL_NAMES.get(plain, plain)), None)


def built_in(name: str) -> str | None:
    """The built-in problem that has this name, or that stands in for the paper's instance of this name."""
    if paper := paper_name(name):
        return BUILT_IN.get(paper)
    return name if is_builtin(name) else None


def files_in(folder: Path) -> dict[str, Source]:
    return {ENDING.sub("", path.name): path for path in problem_files(folder)}


def chosen(files: dict[str, Source], wanted: list[str]) -> tuple[dict[str, Source], list[str]]:
    """The wanted instances by name, and the names that have no source. A file comes before a built-in."""
    keys = {name: paper_name(name) or name for name in [*files, *wanted]}
    found = {name: path for name, path in files.items() if keys[name] in map(keys.get, wanted)}
    without_file = [name for name in wanted if keys[name] not in map(keys.get, found)]
    stand_ins = {name: name for name in map(built_in, without_file) if name}
    return found | stand_ins, [name for name in without_file if not built_in(name)]
