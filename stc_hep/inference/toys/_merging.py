"""Putting together the toys that separate runs saved, so that none counts twice.

A toy follows from its seed and its hypothesis. Runs may therefore share a seed if they test
different signal strengths.
"""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from stc_hep.common import InputError, PathType, atomic_path, check_name, checked

from ._file import Chunk, Header, Place, ToyFile


def check_poolable(files: Sequence[ToyFile]) -> None:
    """Raise an error if the files differ in model or settings, or if two hold the same toys."""
    owner: dict[tuple[int, float, float], PathType] = {}
    for file in files:
        files[0].header.check(file.header, file.path)
        for key in sorted({(place.seed, place.mu, place.truth) for place in file.places}):
            if key in owner:
                raise InputError(
                    f"{owner[key]} and {file.path} both hold the toys of seed {key[0]} at mu = "
                    f"{key[1]:g}, which would count twice. Leave one out, and give each job its "
                    "own seed."
                )
            owner[key] = file.path


@checked
def merge_toys(paths: Sequence[PathType], output: PathType) -> int:
    """Merge the toys that separate runs saved into one file.

    The runs must have the same model, data, test statistic and kind of toys, must agree on
    importance sampling, and must have different seeds wherever they test the same signal strength.
    `Toys.from_files` reads the merged file.

    Args:
        paths: The files that the runs wrote with ``Toys(output=...)``.
        output: The file to write. It must be new, or else one of ``paths``, which is then replaced.

    Returns:
        The number of toys in the merged file, summed over all hypotheses.

    Raises:
        InputError: If a file is missing or damaged, if the runs do not match or repeat toys, or if
            ``output`` exists and is not among ``paths``.

    Examples:
        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 30).add_background("bkg", 100)
        >>> model = builder.add_data(120).build()
        >>> for seed in (1, 2):  # These could be two batch jobs.
        ...     toys = stc.Toys(20_000, seed=seed, output=f"job{seed}.toys")
        ...     result = stc.significance(model, method=toys)
        >>> stc.merge_toys(["job1.toys", "job2.toys"], "all.toys")
        40000
        >>> round(stc.significance(model, method=stc.Toys.from_files("all.toys")).z, 1)
        1.9
    """
    if not len(paths):
        raise InputError("Give at least one file of toys to merge.")
    merged_files = {check_name(path).resolve() for path in paths}
    if check_name(output).exists() and Path(output).resolve() not in merged_files:
        raise InputError(f"{output} exists. Name a new file, or list it among those to merge.")
    with ExitStack() as stack:
        files = [stack.enter_context(closing(ToyFile(path))) for path in paths]
        check_poolable(files)
        chunks = (file.read(place) for file in files for place in file.places)
        return write_toys(output, files[0].header, chunks)


def write_toys(path: PathType, header: Header, chunks: Iterable[Chunk]) -> int:
    """Write a whole file, which may replace one that is read, and return the number of toys."""
    total = 0
    with atomic_path(path, may_be_input=True) as scratch, scratch.open("wb") as file:
        file.write(header.line().encode())
        for chunk in chunks:
            file.write(chunk.encode())
            total += len(chunk.values)
    return total


def distinct_chunks(chunks: Iterable[Chunk]) -> list[Chunk]:
    """Return each chunk once. Of two with the same place, the longer holds the other's toys."""
    kept: dict[Place, Chunk] = {}
    for chunk in chunks:
        if chunk.place not in kept or len(chunk.values) > len(kept[chunk.place].values):
            kept[chunk.place] = chunk
    return list(kept.values())
