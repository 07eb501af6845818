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

MOST_TOYS = 10**9
"""The largest number of toys that may be requested for one hypothesis."""

_DEFAULT_TOYS = 10_000
_MOST_FOR_PRECISION = 10**7
"""The default cap on the number of toys in a run that stops at a given precision."""


@checked
@dataclass(frozen=True)
class Toys:
    """The choice to compute p-values from pseudo-experiments (toys), and its settings.

    Pass it as ``method=`` to `significance`, `hypotest`, `upper_limit` and their like. Unlike the
    asymptotic formulas, toys remain valid when there are few events.

    Args:
        n: The number of toys for each hypothesis at each tested signal strength (default 10,000).
            With ``precision``, it is the most that may be drawn (default 10,000,000).
        seed: The random seed. It reproduces a run for any number of workers. If it is None, a seed
            is drawn and reported in the result.
        kind: ``"frequentist"`` toys are drawn with the nuisance parameters fitted to the data under
            the hypothesis, and their global observables are drawn too. ``"hybrid"`` toys draw the
            nuisance parameters from their priors, and keep the global observables.
        workers: The number of local processes.
        client: A ``dask.distributed.Client`` to run on, in place of local processes.
        importance: Whether to use importance sampling, which reaches small p-values by drawing
            weighted toys from a mixture of shifted hypotheses.
        precision: The relative Monte Carlo error on the p-value, CLs or limit at which to stop
            drawing toys, such as 0.05.
        output: A file in which every finished chunk of toys is saved. If it exists, the run resumes
            or extends the one that wrote it.
        progress: Whether to show a progress bar. By default it is shown on a terminal.

    Raises:
        InputError: If a setting is out of range, such as fewer than one toy or a ``precision`` that
            is not between 0 and 1.

    Examples:
        With 5 events observed and 1.5 expected, the exact Poisson p-value is 0.0186.

        >>> import stc_hep as stc
        >>> builder = stc.ModelBuilder().add_signal("sig", 3).add_background("bkg", 1.5)
        >>> model = builder.add_data(5).build()
        >>> result = stc.significance(model, method=stc.Toys(100_000, seed=1))
        >>> print(f"p = {result.p_value:.4f} +- {result.p_value_error:.4f}")
        p = 0.018... +- 0.0004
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
        """Return a method that uses all the toys that earlier runs saved, and draws no new ones.

        The kind of toys and the use of importance sampling are taken from the files. The
        calculation checks that the toys belong to its model, data and test statistic.

        Args:
            paths: One file or several, written by ``Toys(output=...)`` or by `merge_toys`.

        Returns:
            The method, to be passed as ``method=``.

        Raises:
            InputError: If no file is given, or if the first is not a readable file of toys.

        Examples:
            >>> import stc_hep as stc
            >>> builder = stc.ModelBuilder().add_signal("sig", 3).add_background("bkg", 1.5)
            >>> model = builder.add_data(5).build()
            >>> first = stc.significance(model, method=stc.Toys(5000, seed=1, output="run.toys"))
            >>> again = stc.significance(model, method=stc.Toys.from_files("run.toys"))
            >>> again.p_value == first.p_value
            True
        """
        files = (paths,) if isinstance(paths, str | os.PathLike) else tuple(paths)
        if not files:
            raise InputError("Give at least one file of toys.")
        from ._file import read_header

        header = read_header(files[0])
        kind: Any = header.kind
        return cls(kind=kind, importance=header.importance, _files=files)


def most_toys(method: Toys) -> int:
    """Return the number of toys for each hypothesis or, with a precision, the cap on it."""
    return method.n or (_DEFAULT_TOYS if method.precision is None else _MOST_FOR_PRECISION)


def stored_files(method: Toys) -> tuple[PathType, ...]:
    """Return the files that `Toys.from_files` was given, or none if the toys are to be drawn."""
    return method._files  # noqa: SLF001


def plain_toys(method: Toys, what: str) -> Toys:
    """Return ``method`` if it is unweighted toys, or raise an error that ``what`` needs those."""
    if not isinstance(method, Toys) or method.importance:
        how = advice(
            "method=stc_hep.Toys(n), without importance sampling",
            stc="plain toys: give --toys N, without --importance",
            combine="plain toys",
        )
        raise InputError(f"{what} needs {how}.")
    return method
