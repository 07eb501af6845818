"""`Toys`: the user's choices for a run of pseudo-experiments."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from stc_hep.common import (
    InputError,
    PathType,
    advice,
    check_name,
    check_workers,
    checked,
    resolve_seed,
    whole_number,
)

from ._file import read_header

MOST_TOYS = 10**9
_DEFAULT_TOYS = 10_000
_MOST_FOR_PRECISION = 10**7


@checked
@dataclass(frozen=True)
class Toys:
    """Pseudo-experiments.

    Args:
        n: The toys for each hypothesis at each tested mu (default 10,000). With ``precision`` it
            is the most that may be drawn (default 10,000,000).
        seed: Reproduces a run, for any number of workers. If None, one is drawn and reported.
        kind: ``"frequentist"`` draws at the conditional best fit and redraws the global
            observables. ``"hybrid"`` draws the nuisances from their priors.
        workers: The number of local processes.
        client: A ``dask.distributed.Client`` to run on instead.
        importance: Draw from a mixture of shifted hypotheses and weight the toys, for small
            p-values.
        precision: Stop at this relative Monte Carlo error on the p-value, CLs or limit.
        output: A file that keeps every finished chunk. If it exists, the run resumes or extends it.
        progress: Whether to show a progress bar. The default is to do so on a terminal.
    """

    n: int | None = None
    _: KW_ONLY
    seed: int | None = None
    kind: Literal["frequentist", "hybrid"] = "frequentist"
    workers: int = 1
    client: Any = None
    importance: bool = False
    precision: float | None = None
    output: PathType | None = None
    progress: bool | None = None
    _files: tuple[PathType, ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if self.n is not None:
            object.__setattr__(self, "n", whole_number("The number of toys", self.n, 1, MOST_TOYS))
        if self.seed is not None:
            object.__setattr__(self, "seed", resolve_seed(self.seed))
        if self.output is not None:
            check_name(self.output)
        object.__setattr__(self, "workers", check_workers(self.workers))
        if self.kind not in ("frequentist", "hybrid"):
            raise InputError(f"kind must be 'frequentist' or 'hybrid', not {self.kind!r}.")
        if self.precision is not None and not 0 < self.precision < 1:
            raise InputError(
                f"precision is a relative error below 1, such as 0.05, not {self.precision}."
            )

    @classmethod
    @checked
    def from_files(cls, paths: PathType | Sequence[PathType]) -> "Toys":
        """Use all the toys that earlier runs saved, and draw no new ones."""
        files = (paths,) if isinstance(paths, str | os.PathLike) else tuple(paths)
        if not files:
            raise InputError("Give at least one file of toys.")
        header = read_header(files[0])
        kind: Any = header.kind
        return cls(kind=kind, importance=header.importance, _files=files)


def most_toys(method: Toys) -> int:
    """The number of toys for each hypothesis or, with a precision, the most that may be drawn."""
    return method.n or (_DEFAULT_TOYS if method.precision is None else _MOST_FOR_PRECISION)


def stored_files(method: Toys) -> tuple[PathType, ...]:
    """The files that `Toys.from_files` was given."""
    return method._files  # noqa: SLF001


def plain_toys(method: Toys, what: str) -> Toys:
    """The method of a calculation that needs unweighted toys."""
    if not isinstance(method, Toys) or method.importance:
        how = advice(
            "method=stc_hep.Toys(n), without importance sampling",
            stc="plain toys: give --toys N, without --importance",
            combine="plain toys",
        )
        raise InputError(f"{what} needs {how}.")
    return method
