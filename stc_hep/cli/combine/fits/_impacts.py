"""``-M Impacts``, in the three steps of ``combineTool.py`` or in one."""

import argparse
import functools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stc_hep.cli.combine.job import (
    Add,
    Job,
    Method,
    Row,
    Rules,
    boolean,
    count,
    datasets,
    load,
    output_path,
    split,
    write_tree,
)
from stc_hep.common import (
    InputError,
    check_name,
    listed,
    names_matching,
    read_text,
    reserve_output,
    select,
    warn,
    write_text,
)
from stc_hep.inference import fit
from stc_hep.inference.analysis import Triple, Truth, constraint_type, prior_intervals
from stc_hep.inference.diagnostics import impacts
from stc_hep.inference.results import ImpactKind
from stc_hep.io.root import read_columns
from stc_hep.model import Model, likelihood_of, spec_of

from ._intervals import TUNING, without_gaussian_bounds
from ._multi_dim_fit import singles

_FORMAT = 1
"""The version of the file in which ``--doFits`` keeps its result."""

_MODEL_FLAGS = re.compile(
    r"toys|expectSignal|seed|bypass|rM|setPar|freeze|float|redefine|auto|snap|dataset|approx"
)
"""The beginnings of the names of the flags that change the model or the dataset."""


def run_impacts(args: argparse.Namespace) -> None:
    """Carry out the steps of ``-M Impacts`` that the flags ask for.

    The last step of ``combineTool.py`` is usually run without the flags of the fits, such as
    ``-t -1``. So ``--doFits`` keeps its result in a file, and ``-o`` uses that file if it exists.
    """
    if not (args.doInitialFit or args.doFits or args.output):
        raise InputError("Give -o FILE, or one of the steps --doInitialFit and --doFits.")
    if args.toys > 0:
        raise InputError("Impacts take the data or, with -t -1, the Asimov dataset; not toys.")
    kept = Path(f"higgsCombine_paramFit_{args.name}.mH{args.mass:g}.json")
    if args.doFits:
        reserve_output(kept)
    target = None if args.output is None else reserve_output(args.output)
    job = load(args)
    prepared = functools.cache(lambda: _prepared(job))
    if args.doInitialFit:
        _initial_fit(job, prepared())
    if args.doFits:
        result = _compute(job, prepared())
        about = {"version": _FORMAT, "model": job.original.digest, "flags": _model_flags(args)}
        write_text(kept, json.dumps({**about, "result": result}))
        print(f"The impacts of {len(result['params'])} parameters are kept in {kept}, for -o.")
    if target is not None:
        is_kept = check_name(kept).exists()
        files = _own_files(job, kept.stat().st_mtime if is_kept else 0.0)
        if is_kept or files:
            result = _with_own_fits(_kept_result(kept, job) if is_kept else None, files, job)
        else:
            result = _compute(job, prepared())
        chosen = set(_chosen([entry["name"] for entry in result["params"]], args))
        result["params"] = [entry for entry in result["params"] if entry["name"] in chosen]
        missing = [name for name in _nuisances(job.model, args) if name not in chosen]
        if missing and (is_kept or files):
            source = f"{kept} has" if is_kept else "The files of --algo impact have"
            warn(f"{source} no impacts of {listed(missing)}, so they are left out.")
        write_text(target, json.dumps(result, indent=2, sort_keys=True) + "\n")
        print(f"Wrote the impacts of {len(chosen)} parameters to {target}.")


def _prepared(job: Job) -> Model:
    """Return the model with its dataset. The POIs always float, since impacts are their shifts."""
    ((_, model),) = datasets(job)
    if frozen := [name for name in model.pois if name in model.frozen]:
        warn(
            f"Impacts are shifts of {', '.join(frozen)}, so it floats in all fits, although "
            "--freezeParameters or --freezeNuisanceGroups freezes it."
        )
    return without_gaussian_bounds(replace(job, model=model.release(frozen)), [])


def _initial_fit(job: Job, model: Model) -> None:
    """Run ``--doInitialFit``, whose output is that of ``-M MultiDimFit --algo singles``."""
    result = fit(model)
    best = {name: result.values[name] for name in model.pois}
    rows = singles(Row(result.mu_hat, extra={**best, "deltaNLL": 0.0}), {68: result})
    named = {"name": f"_initialFit_{job.args.name}", "method_name": "MultiDimFit"}
    path = output_path(argparse.Namespace(**vars(job.args) | named))
    write_tree(path, [(job.args.toys, row) for row in rows], job.args)


def _chosen(names: list[str], args: argparse.Namespace) -> list[str]:
    """Return the names that ``--named`` selects and ``--exclude`` does not.

    A regular expression in ``--exclude`` may match any part of a name.
    """
    names = select(split(args.named) or None, names, "parameter in --named")
    patterns = split(args.exclude)
    searches = [f"rgx{{.*(?:{p[4:-1]}).*}}" if p.startswith("rgx{") else p for p in patterns]
    excluded = {name for pattern in searches for name in names_matching(pattern, names)}
    return [name for name in names if name not in excluded]


def _nuisances(model: Model, args: argparse.Namespace) -> list[str]:
    return _chosen([name for name in model.parameters if name not in model.pois], args)


def _compute(job: Job, model: Model) -> dict[str, Any]:
    """Return the impacts on each parameter of interest, in the layout of ``combineTool.py``."""
    names = _nuisances(model, job.args)
    workers, priors = max(job.args.parallel, 1), _priors(job.model)
    pois: list[dict[str, Any]] = []
    entries: dict[str, dict[str, Any]] = {}
    for poi in model.pois:
        own = model.with_pois([poi, *model.pois])
        kind: ImpactKind = "linear" if job.args.approx else "full"
        result = impacts(own, parameters=names, kind=kind, workers=workers)
        pois.append({"name": poi, "fit": result.poi_fit})
        for impact in result.impacts:
            about = {"name": impact.name, "type": impact.constraint, "groups": impact.groups}
            fits = {"prefit": priors[impact.name], "fit": impact.fit}
            entry = entries.setdefault(impact.name, {**about, **fits})
            entry |= {poi: impact.poi, f"impact_{poi}": impact.impact}
    complete = [entry for entry in entries.values() if set(model.pois) <= entry.keys()]
    return {"method": job.args.approx or "default", "POIs": pois, "params": complete}


def _fit_file(job: Job, label: str) -> Path:
    return check_name(f"higgsCombine_{label}.MultiDimFit.mH{job.args.mass:g}.root")


def _own_files(job: Job, since: float) -> dict[str, Path]:
    """Return the files of a script's own ``--algo impact`` fits that are not older than a time."""
    present = {path.name for path in Path().glob("higgsCombine_paramFit_*.root")}
    names = spec_of(job.model).parameters if present and not job.args.approx else ()
    paths = {name: _fit_file(job, f"paramFit_{job.args.name}_{name}") for name in names}
    return {n: p for n, p in paths.items() if p.name in present and p.stat().st_mtime >= since}


def _with_own_fits(
    kept: dict[str, Any] | None, files: Mapping[str, Path], job: Job
) -> dict[str, Any]:
    """Return the kept result, if there is one, with the impacts in these files taking priority."""

    def triples(path: Path, names: Sequence[str], scanned: int = 0) -> dict[str, list[float]]:
        columns, rows = read_columns(path, "limit", *names), [2 * scanned + 1, 0, 2 * scanned + 2]
        if len(columns[names[0]]) <= rows[2]:
            raise InputError(f"{path} lacks the ends of an interval. Run that fit again.")
        return {name: columns[name][rows].tolist() for name in names}

    model, priors = job.model, _priors(job.model) if files else {}
    if kept is None:
        if not (first := _fit_file(job, f"initialFit_{job.args.name}")).exists():
            raise InputError(
                f"There are files of --algo impact here, but no {first}. Run --doInitialFit, or "
                "delete them to have all fits made anew."
            )
        fits = [{"name": p, "fit": triples(first, [p], i)[p]} for i, p in enumerate(model.pois)]
        kept = {"method": "default", "POIs": fits, "params": []}
    entries = {entry["name"]: entry for entry in kept["params"]}
    for name, path in files.items():
        found = triples(path, [name, *model.pois])
        kind = constraint_type(spec_of(model).parameters[name])
        groups = [group for group, members in model.groups.items() if name in members]
        entry = {"name": name, "type": kind, "groups": groups, "prefit": priors[name]}
        entries[name] = entry | {"fit": found[name]}
        for poi, (down, best, up) in ((poi, found[poi]) for poi in model.pois):
            shift = max(abs(down - best), abs(up - best))
            entries[name] |= {poi: found[poi], f"impact_{poi}": shift}
    if files:
        print(f"Using the files of --algo impact for {listed(list(files))}.")
    return kept | {"params": list(entries.values())}


def _priors(model: Model) -> dict[str, Triple]:
    """Return the card's own pre-fit intervals, which Combine reports whatever the dataset is."""
    likelihood = likelihood_of(model)
    intervals = prior_intervals(likelihood, Truth.prefit(model, None).asimov())
    return {p.name: intervals.get(at, (p.start,) * 3) for at, p in enumerate(likelihood.parameters)}


def _model_flags(args: argparse.Namespace) -> dict[str, Any]:
    return {key: value for key, value in args.given.items() if _MODEL_FLAGS.match(key)}


def _kept_result(path: Path, job: Job) -> dict[str, Any]:
    """Return the result that ``--doFits`` kept.

    Raise an error if it is for another card, or if a flag of this run contradicts it.
    """
    advice = "Run --doFits again, or delete that file."
    try:
        kept = json.loads(read_text(path))
        version, flags, digest, result = (kept[k] for k in ("version", "flags", "model", "result"))
        names = [entry["name"] for entry in result["params"]]
        if not (isinstance(flags, dict) and all(isinstance(name, str) for name in names)):
            raise ValueError(path)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged. {advice}") from None
    if version != _FORMAT or digest != job.original.digest:
        raise InputError(f"{path} holds the impacts of another card. {advice}")
    for key, value in _model_flags(job.args).items():
        if flags.get(key) != value:
            raise InputError(f"{path} was computed with another --{key}. {advice}")
    print(f"Using the fits in {path}, made with {flags or 'the default flags'}.")
    return dict(result)


def _flags(add: Add) -> None:
    add("--robustFit", type=boolean, default=False, help=argparse.SUPPRESS)
    add("--doInitialFit", action="store_true", help="fit the parameter of interest")
    add("--doFits", action="store_true", help="compute the impacts, and keep them for -o")
    add("-o", "--output", help="the JSON file to write")
    add("--named", default="", help="only these parameters")
    add("--exclude", default="", help="not these parameters; rgx{} is allowed")
    add("--parallel", type=count, default=1, help="the number of processes")
    add("--autoBoundsPOIs", default="", help="fit these POIs without bounds; * is all")
    add("--autoMaxPOIs", default="", help="fit these POIs without an upper bound")
    add("--approx", choices=("hesse", "robust"), help="linear impacts, from the covariance")
    for flag in ("--splitInitial", "--noInitialFit"):
        add(flag, action="store_true", help=argparse.SUPPRESS)
    add("--allPars", action="store_true", help=argparse.SUPPRESS)


def _idle(_args: argparse.Namespace, _typed: set[str]) -> Rules:
    yield True, "cl", "with -M Impacts"
    yield True, "splitInitial noInitialFit", "here, where --doFits makes its own best fit"
    yield True, "robustFit", "on impacts, which always use the crossings of the profile"


IMPACTS = Method(_flags, run_impacts, TUNING, _idle)
