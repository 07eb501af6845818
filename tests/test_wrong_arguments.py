"""Every public function and method answers a wrong argument with one of our own errors."""

import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import uproot
from scipy import stats

import stc_hep as stc
from tests.models import counting, lognormal
from tests.reference import CARDS, ROOT

WRONG = [object(), "text", 2.5, None, [object()], {"mu": object()}]

NOT_YET_CHECKED = """
    CustomModel Gaussian Model ModelBuilder Parameter Poisson StatTestCalculator Template asimov
    best_binning best_cut classifier_limit classifier_scorer classifier_significance combine_cards
    feldman_cousins fill_templates fit from_histograms goodness_of_fit hypotest impacts
    likelihood_scan marginalize prepare read_datacard read_histfactory read_root significance
    toy_datasets uncertainty_breakdown upper_limit write_datacard write_histfactory yields
"""
"""These, with their methods, still let Python's own errors through."""

NOT_FOR_USERS = re.compile(
    r"\w*(Result|Error|Warning)|ChannelYields|Impact|LimitScan|ParameterEstimate|ToyDistribution"
    r"|(?!Yields)\w*Result\.to_\w+"  # All results inherit these.
    r"|OrderStep|ScoreComparison|Posterior|Report|Finding|Projection|Model|Datasets|Constraint(\.\w+)?|(Gaussian|Poisson)\.\w+"
)
"""What the package itself constructs or calls."""


def public_names():
    for name in sorted(set(stc.__all__) - {"__version__"}):
        found = getattr(stc, name)
        if inspect.ismodule(found):
            yield from (f"{name}.{member}" for member in found.__all__)
            continue
        yield name
        for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
            ours = inspect.isroutine(value) and "stc_hep" in (
                getattr(value, "__module__", "") or ""
            )
            if ours and not member.startswith("_"):
                yield f"{name}.{member}"


NAMES = [name for name in public_names() if not NOT_FOR_USERS.fullmatch(name)]


def good_arguments(folder):
    """A value that works for each required argument, by its name or by function and name."""
    model, toys = lognormal(), stc.Toys(50, seed=1)
    histograms = {"s": np.array([1.0, 2.0]), "b": np.array([9.0, 8.0])}
    with uproot.recreate(folder / "h.root") as file:
        for name, values in histograms.items():
            file[name] = values, np.arange(3.0)
    stc.save_datasets(model, folder / "saved.data")
    seen = []
    stc.significance(model, method=toys, statistic=lambda data, mu: seen.append(data) or 0.0)
    custom = {
        "nll": lambda values, data: (values["mu"] - data) ** 2,
        "parameters": [stc.Parameter("mu")],
        "data": 1.0,
    }
    calculator = {"signal_hist": [3.0], "background_hist": [9.0], "data": [9.0], "ntoys": 50}
    calculator["verbose"] = False
    fit, yields, masses = stc.fit(model), stc.yields(model), stc.mass_scan({1: model})
    owners = {
        "Model": lambda: model,
        "ModelBuilder": lambda: counting(3, 9).add_lognormal("norm", 1.1),
        "CustomModel": lambda: stc.CustomModel(**custom),
        "Datasets": lambda: seen[0],
        "StatTestCalculator": lambda: stc.StatTestCalculator(**calculator),
        "Template": lambda: stc.Template(np.ones(2)),
        "Toys": lambda: stc.Toys,
        "YieldsResult": lambda: yields,
        "MassScanResult": lambda: masses,
    }
    shared = {
        "model": model,
        "s": 3.0,
        "b": 9.0,
        "n": 10,
        "z": 1.0,
        "mu": 1.0,
        "name": "new",
        "histogram": [4.0],
        "signal": "s",
        "background": "b",
        "histograms": histograms,
        "scores": np.linspace(0, 1, 60),
        "labels": np.arange(60) % 3 == 0,
        "factor": 2.0,
        "signal_yield": 3.0,
        "background_yield": 9.0,
        "events": 5,
        "kappa": 1.1,
        "delta": 0.1,
        "distribution": stats.gamma(25, scale=1 / 25),
        "expression": "2 * @0",
        "names": "mu",
        "arguments": ["norm"],
        "parameters": "mu",
        "parameter": stc.Parameter("p"),
        "process": "b",
        "up": [10.0],
        "down": [8.0],
        "bounds": {"mu": (0, 5)},
        "data": None,
        "values": {"mu": 1.0},
        "models": {1: model},
        "function": lambda data, mu: 0.0,
        "paths": [ROOT / "tests/data/version_1.toys"],
        "path": "out.json",
        "result": fit,
        "cards": [CARDS / "hard/few_events.txt"],
        "output": "merged.toys",
        "source": ROOT / "validation/workspaces/counting.json",
    }
    regions = {"s": [3.0], "b": [[9.0]], "control": [[20.0]]}
    builder = counting(3, 9).add_data(12)
    orders = [builder.build(), builder.add_factor("norm").build()]
    study = {"truth": model, "fitted": model, "toys": 5}
    events = {f"{x}_{y}": shared[y] for x in ("train", "test") for y in ("scores", "labels")}
    special = {
        "write_hepdata": {"results": masses.limits[0], "folder": "out"},
        "write_report": {"folder": "out", "toys": 0, "figures": False},
        "overtraining": events,
        "plot.overtraining": {"result": stc.overtraining(**events)},
        "bias_study": study,
        "channel_compatibility": {"mu": 1.0},
        "f_test": {"models": orders},
        "plot.bias": {"result": stc.bias_study(**study, seed=1)},
        "plot.curves": {"result": yields},
        "plot.f_test": {"result": stc.f_test(orders)},
        "CustomModel": custom,
        "StatTestCalculator": calculator,
        "Template": {"values": np.ones(2)},
        "feldman_cousins": {"method": toys},
        "fill_templates": {"samples": {"s": {"x": np.ones(3)}}, "observable": "x", "bins": [0, 2]},
        "load_datasets": {"path": folder / "saved.data"},
        "save_datasets": {"models": model},
        "load_result": {"path": ROOT / "tests/data/version_1.json"},
        "marginalize": {"parameters": "norm"},
        "read_datacard": {"path": CARDS / "hard/few_events.txt"},
        "read_root": {"path": folder / "h.root"},
        "write_datacard": {"path": "out.txt"},
        **{f"formulas.{name}": {"b": 9.0} for name in stc.formulas.__all__ if name != "p_value"},
        **{f"formulas.{name}": regions for name in stc.formulas.__all__ if "regions" in name},
        "plot.brazil": {"result": masses},
        "plot.breakdown": {"result": stc.uncertainty_breakdown(model)},
        "plot.check_path": {"path": "out.png"},
        "plot.comparison": {"x": [1], "values": {"a": [1.0]}},
        "plot.compatibility": {"result": stc.channel_compatibility(model, mu=1)},
        "plot.distribution": {"result": stc.significance(model)},
        "plot.impacts": {"result": stc.impacts(model)},
        "plot.interval": {"result": stc.feldman_cousins(model, method=toys)},
        "plot.likelihood_scan": {"result": stc.likelihood_scan(model, points=3)},
        "plot.limit_scan": {"result": masses.limits[0]},
        "plot.p_values": {"result": masses},
        "plot.posterior": {"result": stc.credible_interval(model, method=stc.Bayesian(seed=1))},
        "plot.save": {"figure": plt.Figure((1, 1)), "path": "out.png"},
        "plot.stack": {"result": yields},
    }
    return owners, shared, special


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    return good_arguments(tmp_path_factory.mktemp("inputs"))


def is_right(value, parameter):
    """Whether a value is plainly allowed, so that a call would only cost time."""
    if value is None:
        return parameter.default in (None, "") or parameter.annotation is bool
    return isinstance(value, str) and parameter.name in ("xlabel", "ylabel", "title")


def attempts(name, good, wrong=WRONG):
    """A description and a call for each wrong value of each argument."""
    owners, shared, special = good
    first, _, member = name.partition(".")

    def function():
        owner = owners[first]() if member and first in owners else getattr(stc, first)
        return getattr(owner, member) if member else owner

    def call(*args, **keywords):
        made = function()(*args, **keywords)
        if isinstance(made, stc.ModelBuilder) and member:
            made = made.build()
        if inspect.isgenerator(made):
            next(made, None)

    parameters = dict(inspect.signature(function()).parameters)
    options = parameters.pop("options", None)
    needed = {k: shared.get(k) for k, p in parameters.items() if p.default is p.empty}
    needed |= special.get(name, {})
    yield "a misspelt keyword", lambda: call(**needed, sede=1)
    yield "too many", lambda: call(*[None] * 30)
    for key in [*parameters, *["mc_stats"] * bool(options)]:
        for value in wrong if key[0] != "_" else ():
            if key not in parameters or not is_right(value, parameters[key]):
                yield f"{key}={value!r:.20}", lambda k=key, v=value: call(**needed | {k: v})


def escapes(name, good, wrong=WRONG):
    """The attempts that end in an error which is not ours."""
    for description, call in attempts(name, good, wrong):
        try:
            call()
        except stc.StcError:
            pass
        except Exception as error:
            yield f"{name}({description}): {error!r:.120}"
        plt.close("all")


@pytest.mark.parametrize(
    "name", [name for name in NAMES if name.partition(".")[0] not in NOT_YET_CHECKED.split()]
)
def test_no_wrong_argument_gives_one_of_pythons_errors(name, good, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert list(escapes(name, good)) == []


def test_swapped_arguments_are_pointed_out(tmp_path):
    with pytest.raises(stc.InputError, match=r"figure must be a Figure.*figure and path swapped"):
        stc.plot.save(str(tmp_path / "stack.png"), plt.Figure())
