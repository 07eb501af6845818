"""``-M MarkovChainMC``, ``-M BayesianSimple`` and ``-M BayesianToyMC``.

All three are computed in the same way. They differ in the range of r, which is part of the prior:
MarkovChainMC keeps it, and the other two double its upper end until the limit is below half of it.
"""

import argparse
import math
import warnings

from stc_hep.cli.combine.job import (
    R_MAX,
    Add,
    Job,
    Method,
    Row,
    Rules,
    count,
    nuisances,
    number,
    on_each_dataset,
    released,
)
from stc_hep.common import CalculationError, InputError, StcWarning, listed, warn
from stc_hep.expressions import from_root
from stc_hep.inference import upper_limit
from stc_hep.inference.bayes import Bayesian
from stc_hep.inference.results import LimitResult, diagnostics
from stc_hep.io.datacard.syntax import POI
from stc_hep.model import Model, spec_of

_HINTS = ("AsymptoticLimits", "Asymptotic", "ProfileLikelihood")

_REFUSED = {
    "readChains": "Run once without it: one job gives a small Monte Carlo error.",
    "cropNSigmas": "Narrow the ranges of the parameters with --setParameterRanges.",
    "discreteModelPoints": "Run once for each point, with --setParameters and --freezeParameters.",
    "significance": "It asks for a Bayes factor, and only limits are computed.",
    "twoPoints": "It asks for a Bayes factor, and only limits are computed.",
}


def bayesian_limit(job: Job) -> list[Row]:
    """Print and return the limit, with its Monte Carlo error."""
    args = job.args
    model = released(job.model, [job.model.poi], f"-M {args.method}")
    if len(model.pois) > 1:
        warn(f"The limit is on {model.poi}. The other parameters of interest are integrated out.")
    others = set(spec_of(model).free_names) - {*nuisances(model), *model.pois}
    if others and args.method != "MarkovChainMC":
        warn(
            f"The free parameters {listed(sorted(others))} are integrated out here. Combine's "
            f"-M {args.method} holds them at their start values, which tightens its limit. For "
            "that number, give them to --freezeParameters."
        )
    result = _within_range(job, model)
    limit, error, posterior = result.observed, result.observed_error, result.posterior
    assert limit is not None
    assert error is not None
    assert posterior is not None
    for text in result.warnings:
        warn(text)
    tries = getattr(args, "tries", 1)
    shown = f" +/- {error:g}" * (tries > 1)
    ending = f" ({tries} tries)" * (tries > 1 and args.method == "MarkovChainMC")
    print(f"\n -- {args.method} -- ")
    print(f"Limit: {model.poi} < {limit:g}{shown} @ {100 * args.cl:g}% credibility{ending}")
    print(diagnostics(posterior).title + f" The error is {error:.2g}." * (not shown))
    return [Row(limit, error=error)]


def _within_range(job: Job, model: Model) -> LimitResult:
    """Return the limit for the range of r that Combine would end with."""
    args, poi = job.args, spec_of(model).parameters[model.poi]
    high = R_MAX if poi.name == POI and math.isinf(poi.high) else poi.high
    hint = _hint(args, model)
    first = high = args.hintSafetyFactor * hint if hint > poi.low else high
    prior = _prior(args.prior, poi.name)
    # A million of Combine's iterations reach about the default precision, and more ask for better.
    effort = getattr(args, "iteration", 0) * getattr(args, "tries", 1)
    precision = None if effort <= 1e6 else max(5 / math.sqrt(effort), 0.001)
    while True:
        bounds = (poi.low, high)
        method = Bayesian(prior=prior, bounds=bounds, precision=precision, toys=0, seed=job.seed)
        with warnings.catch_warnings(action="ignore", category=StcWarning):
            result = upper_limit(model, args.cl, method=method)
        limit = result.observed or 0.0
        if args.method == "MarkovChainMC":
            if not (args.updateHint and args.tries > 1 and limit > max(1.02 * hint, poi.low, 0.0)):
                return result
            hint, high = limit, args.hintSafetyFactor * limit
        elif limit < high / 2:
            return result
        else:
            print(f"Limit {poi.name} < {limit:g}; {poi.name} max < {high:g}")
            high *= 2
        if not 0 < high <= (40 if args.method != "MarkovChainMC" else 1e6) * first:
            raise CalculationError(
                f"The limit follows the upper end of the range of {poi.name}, and has reached "
                f"{limit:g}. Give a larger --rMax, or -H AsymptoticLimits."
            )


def _hint(args: argparse.Namespace, model: Model) -> float:
    """Return the limit that ``-H`` asks for, or minus infinity if there is none."""
    if not args.hintMethod or args.method == "BayesianSimple":
        return -math.inf
    with warnings.catch_warnings(action="ignore", category=StcWarning):
        hint = upper_limit(model, args.cl, quantiles=[0.5]).observed or -math.inf
    print(f">>> The asymptotic limit, {hint:g}, is the hint for the range of {model.poi}")
    return hint


def _prior(text: str, poi: str) -> str:
    """Return the library's text for ``--prior``, whose formulas follow the rules of ROOT."""
    if "@0" not in text:
        return text
    formula, surprises = from_root(text, (poi,))
    for surprise in surprises.values():
        warn(f"--prior: {surprise}")
    return formula


def _simple_flags(add: Add) -> None:
    add("--prior", default="flat", help="flat, 1/sqrt(r), or a formula in which @0 is r")


def _sampling_flags(add: Add, name: str, iterations: int, tries: int) -> None:
    _simple_flags(add)
    text = "with --tries: more than a million in all lowers the error below 0.5%%"
    add("-i", name, dest="iteration", type=count, default=iterations, metavar="N", help=text)
    add("--tries", type=count, default=tries, help=f"see -i ({tries})")
    text = "with -H AsymptoticLimits, the range of r ends at this times that limit (5)"
    add("--hintSafetyFactor", type=number, default=5.0, help=text)


def _toy_flags(add: Add) -> None:
    _sampling_flags(add, "--numIters", 1000, 1)
    add("--significance", action="store_true", help=argparse.SUPPRESS)
    add("--twoPoints", nargs="+", help=argparse.SUPPRESS)


def _chain_flags(add: Add) -> None:
    _sampling_flags(add, "--iteration", 10_000, 10)
    add("--updateHint", action="store_true", help="take the limit as the next hint")
    add("-b", "--burnInSteps", type=count, help=argparse.SUPPRESS)
    add("--cropNSigmas", type=number, help=argparse.SUPPRESS)
    add("--discreteModelPoints", nargs="+", help=argparse.SUPPRESS)
    for flag in ("--saveChain", "--noSlimChain", "--readChains"):
        add(flag, action="store_true", help=argparse.SUPPRESS)


def _idle(args: argparse.Namespace, typed: set[str]) -> Rules:
    for flag, instead in _REFUSED.items():
        if getattr(args, flag, None):
            raise InputError(f"--{flag} is not supported with -M {args.method}. {instead}")
    if args.method == "BayesianSimple":
        return
    if not (args.tries and args.hintSafetyFactor > 0):
        raise InputError("--tries and --hintSafetyFactor must be positive.")
    if args.hintMethod and args.hintMethod[-1] not in _HINTS:
        raise InputError(
            f"-H {args.hintMethod[-1]} is not supported, and a hint sets the range of the prior. "
            "Use -H AsymptoticLimits, or --rMax."
        )
    # Other methods ignore a hint, but here it takes effect.
    typed.discard("hintMethod")
    is_hinted = args.hintMethod or getattr(args, "updateHint", False)
    yield not is_hinted, "hintSafetyFactor", "without -H"
    yield bool(args.hintMethod), "rMax", "with -H, whose hint sets the range of r"
    yield True, "burnInSteps cropNSigmas", "on chains that tune themselves"
    yield True, "saveChain noSlimChain", "here, since no chain is stored"


_RUN = on_each_dataset(bayesian_limit, summarise=True)

BAYESIAN_SIMPLE = Method(_simple_flags, _RUN, "maxDim= noDefaultPrior=", _idle)
BAYESIAN_TOY_MC = Method(_toy_flags, _RUN, "integrationType= noDefaultPrior=", _idle)
MARKOV_CHAIN_MC = Method(
    _chain_flags,
    _RUN,
    """burnInFraction= adaptiveBurnIn= proposal= runMinos noReset updateProposalParams=
    propHelperWidthRangeDivisor= alwaysStepPOI= propHelperUniformFraction= debugProposal=
    truncatedMeanFraction= adaptiveTruncation= mergeChains noDefaultPrior=""",
    _idle,
)
