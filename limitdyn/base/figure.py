"""The figures that we make, and their files. This imports matplotlib, so it is imported only for a plot."""

import os
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure

from .errors import InputError
from .files import atomic

_TRUETYPE: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # publishers refuse matplotlib's usual Type 3 fonts
_KINDS = "png", "pdf", "svg", "jpg", "jpeg", "eps"


class Figure(matplotlib.figure.Figure):
    """A figure that embeds TrueType fonts when it is saved, and leaves `rcParams` as they were."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_TRUETYPE):
            super().savefig(*arguments, **options)


def kind_of(path: str | os.PathLike) -> str:
    """The format that the ending of `path` asks for."""
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in _KINDS:
        raise InputError(f"cannot save a figure as .{kind}; use .png, .pdf or .svg")
    return kind


def save_figure(figure: matplotlib.figure.Figure, path: str | os.PathLike) -> None:
    kind = kind_of(path)
    with atomic(Path(path)) as file, warnings.catch_warnings(), matplotlib.rc_context(_TRUETYPE):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a file's name may be in any script
        figure.savefig(file, format=kind, dpi=130)
