"""The saving of figures to files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from matplotlib.figure import Figure

from stc_hep.common import InputError, PathType, atomic_path, check_writable, checked

from ._canvas import drawing

_FORMATS = ("png", "pdf", "svg", "eps", "ps", "jpg", "jpeg", "tif", "tiff", "webp")


@checked
def check_path(path: PathType) -> Path:
    """Check that `save` could write a figure to ``path``, without writing anything.

    Call it before a long calculation, to find a mistake in the name early.

    Args:
        path: The name of the file, with a suffix such as ``.png``, ``.pdf`` or ``.svg``.

    Returns:
        The name as a ``Path``.

    Raises:
        InputError: If the suffix is not a known format, the folder is missing, or the file cannot
            be written.

    Examples:
        >>> import stc_hep as stc
        >>> stc.plot.check_path("limit.pdf").name
        'limit.pdf'
        >>> try:
        ...     stc.plot.check_path("plots/limit.pdf")
        ... except stc.InputError as error:
        ...     print(error)
        Cannot write plots/limit.pdf: create the folder plots first.
    """
    target = check_writable(path)
    if target.suffix[1:].lower() not in _FORMATS:
        known = ", ".join(f".{name}" for name in _FORMATS)
        raise InputError(f"Cannot save a plot as {target}: end the name with one of {known}.")
    return target


@drawing
def save(
    figure: Figure | Sequence[Figure],
    path: PathType,
    *,
    dpi: float | Literal["figure"] | None = 120,
) -> None:
    """Save a figure in the format that the suffix of ``path`` names.

    The file is written completely or not at all.

    Args:
        figure: The matplotlib figure, or a list of them for the pages of a PDF file.
        path: The name of the file, with a suffix such as ``.png``, ``.pdf`` or ``.svg``.
        dpi: The resolution in dots per inch. ``"figure"`` takes the figure's own, and None takes
            matplotlib's setting ``savefig.dpi``.

    Raises:
        InputError: If the suffix is not a known format, the file cannot be written, or ``dpi`` is
            not a positive number up to 10000.

    Examples:
        >>> from pathlib import Path
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", [4, 12]).add_background("bkg", [60, 20])
        >>> model = builder.add_data([62, 33]).build()
        >>> stc.plot.save(stc.plot.stack(stc.yields(model)), "prefit.png", dpi=60)
        >>> Path("prefit.png").exists()
        True
    """
    target = check_path(path)
    if dpi not in (None, "figure") and (isinstance(dpi, str) or not 0 < (dpi or 0) <= 10_000):
        raise InputError(f"dpi must be a number of dots per inch up to 10000, not {dpi!r}.")
    pages, kind = [figure] if isinstance(figure, Figure) else figure, target.suffix[1:].lower()
    if len(pages) != 1 and (kind != "pdf" or not pages):
        raise InputError(f"Cannot save {len(pages)} figures as {target}: only a PDF has pages.")
    with atomic_path(target) as scratch:
        if len(pages) == 1:
            pages[0].savefig(scratch, format=kind, dpi=dpi)
            return
        from matplotlib.backends.backend_pdf import PdfPages

        with PdfPages(scratch) as file:
            for page in pages:
                page.savefig(file, format="pdf", dpi=dpi)
