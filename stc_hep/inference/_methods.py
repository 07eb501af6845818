"""How p-values are obtained: by asymptotic formulas or by toys."""

import numbers
import os
import secrets
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal, TypeAlias

from stc_hep._advice import advice
from stc_hep._arguments import checked
from stc_hep._errors import InputError
from stc_hep._files import check_name
from stc_hep._types import PathType
from stc_hep.inference._toy_file import read_header

MOST_TOYS = 10**9
_DEFAULT_TOYS = 10_000
_MOST_FOR_PRECISION = 10**7


@checked
@dataclass(frozen=True, kw_only=True)
class Asymptotic:
    """The large-sample formulas of Cowan, Cranmer, Gross and Vitells (arXiv:1007.1727).

    Args:
        prefit: Build the background-only Asimov dataset from the start values, not from the fit
            to the data (Combine's ``--noFitAsimov``).
    """

    prefit: bool = False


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

    @property
    def _most(self) -> int:
        return self.n or (_DEFAULT_TOYS if self.precision is None else _MOST_FOR_PRECISION)


Method: TypeAlias = Asymptotic | Toys


def resolve_method(method: Method | None) -> Method:
    """The method that an argument stands for."""
    if method is not None and not isinstance(method, Asymptotic | Toys):
        raise InputError(f"method must be stc_hep.Asymptotic() or stc_hep.Toys(n), not {method!r}.")
    return method or Asymptotic()


def resolve_seed(seed: int | None) -> int:
    """The seed or, for None, a new one that is short enough to type again."""
    return secrets.randbits(31) if seed is None else whole_number("seed", seed, 0, 2**128)


def check_workers(workers: int) -> int:
    """A number of local processes."""
    return whole_number("workers", workers, 1, 1024)


def whole_number(what: str, value: Any, least: int, most: int) -> int:
    """An integer argument, which may be written as ``1e5``."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and least <= value <= most and value == int(value)):
        raise InputError(
            f"{what} must be a whole number from {least} to {most:.3g}, not {value!r}."
        )
    return int(value)


def check_level(cl: float) -> float:
    """A confidence level."""
    if not (isinstance(cl, numbers.Real) and 0 < float(cl) < 1):
        raise InputError(f"cl must lie between 0 and 1, such as 0.95 for 95%, not {cl!r}.")
    return float(cl)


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
