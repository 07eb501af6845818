"""The toys of ``-M HybridNew``: drawn, kept by ``--saveHybridResult``, or read from a grid.

What Combine calls a hybrid result is here the library's file of toys, as a parcel in the output
file. Its name holds the mass, so one merged file may hold the grids of several masses.
"""

import argparse
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from stc_hep.cli.combine.job import Job
from stc_hep.common import InputError, listed, warn
from stc_hep.inference.toys import Chunk, Header, Toys, decode_toys, distinct_chunks, write_toys
from stc_hep.io.root import RootFile, read_parcels
from stc_hep.model import Model, spec_of, with_parameters

from ._asymptotic import tested_model

MOST_ADDED = 2_000_000
"""The number of toys beyond which no more are added to reach an accuracy. ``-T`` may exceed it."""

_PARCEL = "toys/HypoTestResult_mh"


@dataclass(frozen=True)
class Supply:
    """The model of a HybridNew run, the library's name of its statistic, and its toys.

    ``path`` is the scratch file that new toys are saved in, or that holds the saved ones.
    """

    job: Job
    model: Model
    statistic: str
    path: Path | None

    def toys(self, least: float = 0) -> Toys:
        """Return the saved toys, or else ``-T`` times ``-i`` new ones, but at least ``least``."""
        args = self.job.args
        if self.path is not None and reads_toys(args):
            return Toys.from_files(self.path)
        size = max(args.toysH * args.iterations, math.ceil(min(least, MOST_ADDED)))
        workers = max(args.fork, 1)
        return Toys(size, seed=self.job.seed, kind=_kind(args), workers=workers, output=self.path)


def reads_toys(args: argparse.Namespace) -> bool:
    """Return whether the flags ask for saved toys in place of new ones."""
    return bool(args.readHybridResults or args.grid)


@contextmanager
def supply_of(job: Job, statistic: str, *, is_scan: bool) -> Iterator[Supply]:
    """Yield the run's toys, and afterwards put them into the output file if they are to be saved.

    ``is_scan`` says that all points of a grid are used, as far as ``--rMin`` and ``--rMax`` allow.
    """
    args, model = job.args, tested_model(job)
    if not (args.saveHybridResult or reads_toys(args)):
        yield Supply(job, model, statistic, None)
        return
    # Tests ignore the range and start value of the POI, so those must not enter the model's hash.
    parameters, first = dict(spec_of(model).parameters), spec_of(job.original).parameters[model.poi]
    ends = {"start": first.start, "low": first.low, "high": first.high}
    parameters[model.poi] = replace(parameters[model.poi], **ends)  # type: ignore[arg-type]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / Path(args.grid or args.toysFile or "new.toys").name
        supply = Supply(job, with_parameters(model, parameters), statistic, path)
        if reads_toys(args):
            write_toys(path, *_saved(supply, is_scan=is_scan))
        yield supply
        if args.saveHybridResult and path.exists():
            job.parcels.setdefault(f"{_PARCEL}{args.mass:g}", []).append(path.read_bytes())


def _kind(args: argparse.Namespace) -> Literal["frequentist", "hybrid"]:
    """Return the kind of toys that the flags ask for, or raise an error if they mix two kinds."""
    switches = args.generateNuisances, args.generateExternalMeasurements, args.fitNuisances
    if args.LHCmode or args.frequentist or switches == (False, True, True):
        return "frequentist"
    if switches != (True, False, False):
        raise InputError(
            "--generateNuisances, --generateExternalMeasurements and --fitNuisances must be "
            "1, 0, 0 (hybrid toys) or 0, 1, 1 (frequentist toys)."
        )
    return "hybrid"


def _saved(supply: Supply, *, is_scan: bool) -> tuple[Header, list[Chunk]]:
    """Return the toys of all jobs in the file of ``--grid`` or ``--toysFile``, each toy once."""
    args, label = supply.job.args, spec_of(supply.model).data_label
    if not (path := args.grid or args.toysFile):
        raise InputError("--readHybridResults needs the saved toys, as --grid or --toysFile.")
    jobs = [decode_toys(parcel, path) for parcel in _parcels(path, args.mass)]
    if args.toys > 0:  # Each toy dataset has results of its own.
        jobs = [job for job in jobs if job[0].data == label] or jobs
    for header, _ in jobs:
        _check(header, supply, path)
    every = [chunk for _, chunks in jobs for chunk in chunks]
    chunks = distinct_chunks(every)
    if repeated := sum(len(c.values) for c in every) - sum(len(c.values) for c in chunks):
        warn(
            f"{repeated} toys in {path} repeat others, since their jobs had the same seed and "
            "point. They count once. Give each job its own seed with -s."
        )
    if is_scan:
        low = -math.inf if args.rMin is None else args.rMin
        high = math.inf if args.rMax is None else args.rMax
        chunks = [chunk for chunk in chunks if low <= chunk.place.mu <= high]
        if len({chunk.place.mu for chunk in chunks}) < 2:
            within = " between --rMin and --rMax" * math.isfinite(min(abs(low), abs(high)))
            raise InputError(
                f"{path} has fewer than two points{within}. Merge the jobs of several "
                "--singlePoint values with hadd."
            )
    return jobs[0][0], chunks


def _parcels(path: str, mass: float) -> list[bytes]:
    with RootFile(path) as file:
        if parcels := read_parcels(file, f"{_PARCEL}{mass:g}"):
            if "RooStats::HypoTestResult" in file.classes.values():
                warn(f"{path} also holds results of the real Combine, which are left out.")
            return parcels
        found = {name: kind for name, kind in file.classes.items() if name.startswith(_PARCEL)}
    if masses := [name.removeprefix(_PARCEL) for name, kind in found.items() if kind == "TTree"]:
        raise InputError(f"{path} has no toys for -m {mass:g}, only for {listed(masses)}.")
    if found:
        raise InputError(
            f"{path} holds results of the real Combine, which cannot be read here. Run the jobs "
            "again with stc-combine."
        )
    raise InputError(f"{path} holds no saved toys. Run its jobs with --saveHybridResult.")


def _check(header: Header, supply: Supply, path: str) -> None:
    """Raise an error unless a job's toys are of this run's statistic, kind, data and model."""
    mode = "--LHCmode, --testStat, --frequentist and --significance"
    for what, theirs, ours, flags in (
        ("test statistic", header.statistic, supply.statistic, mode),
        ("kind", header.kind, _kind(supply.job.args), mode),
        ("dataset", header.data, spec_of(supply.model).data_label, "-t and -D"),
        ("model", header.model, supply.model.digest, "card, data and flags for parameters"),
    ):
        if theirs != ours:
            raise InputError(
                f"{path} holds toys of another {what} ({theirs}, not {ours}). Give all jobs and "
                f"this run the same {flags}."
            )
