"""Figures into files."""

from pathlib import Path
from typing import Literal

from matplotlib.figure import Figure

from stc_hep.common import InputError, PathType, atomic_path, check_writable, checked

from ._canvas import drawing

_FORMATS = ("png", "pdf", "svg", "eps", "ps", "jpg", "jpeg", "tif", "tiff", "webp")


@checked
def check_path(path: PathType) -> Path:
    """Raise `InputError` if `save` could not write ``path``. Call it before a long calculation."""
    target = check_writable(path)
    if target.suffix[1:].lower() not in _FORMATS:
        known = ", ".join(f".{name}" for name in _FORMATS)
        raise InputError(f"Cannot save a plot as {target}: end the name with one of {known}.")
    return target


@drawing
def save(figure: Figure, path: PathType, *, dpi: float | Literal["figure"] | None = 120) -> None:
    """Write a figure in the format of the path's suffix. The file appears whole or not at all."""
    target = check_path(path)
    if dpi not in (None, "figure") and (isinstance(dpi, str) or not 0 < (dpi or 0) <= 10_000):
        raise InputError(f"dpi must be a number of dots per inch up to 10000, not {dpi!r}.")
    with atomic_path(target) as scratch:
        figure.savefig(scratch, format=target.suffix[1:].lower(), dpi=dpi)
