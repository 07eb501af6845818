"""What must hold for any model. Set HYPOTHESIS_PROFILE=long for a hundred times the examples."""

import math
from dataclasses import dataclass, field, replace

import hist
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from iminuit import Minuit
from scipy import stats

import stc_hep as stc

FEW = settings(max_examples=max(settings.default.max_examples // 3, 1))


@dataclass(frozen=True)
class Process:
    channel: str
    name: str
    values: np.ndarray
    variances: np.ndarray
    effects: dict = field(default_factory=dict)  # By nuisance: (down, up) factors, or arrays.

    def scaled(self, k, variance):
        return replace(self, values=k * self.values, variances=variance * self.variances)


@dataclass(frozen=True)
class Inputs:
    processes: list
    data: dict
    convention: str
    mc_stats: bool


@st.composite
def analyses(draw):
    """Up to three channels with asymmetric normalisations, shapes and MC statistics."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size, strength = draw(st.sampled_from([1, 10, 300])), draw(st.sampled_from([0, 1, 3]))
    processes, data = [], {}
    for channel in "abc"[: draw(st.integers(1, 3))]:
        bins, total = rng.integers(1, 5), 0
        for name in ("signal", "top", "qcd"):
            values = (math.sqrt(size) if name == "signal" else size) * rng.uniform(0.2, 2, bins)
            effects = {}
            for nuisance in ("lumi", "norm", "jes", "res"):
                if rng.random() < 0.5:
                    shift = rng.normal(0, 0.1, bins if nuisance in ("jes", "res") else None)
                    effects[nuisance] = np.exp(-shift * rng.uniform(0.5, 1.5)), np.exp(shift)
            variances = (values * rng.uniform(0.01, 0.2, bins)) ** 2
            processes.append(Process(channel, name, values, variances, effects))
            total = total + values * (strength if name == "signal" else 1)
        data[channel] = rng.poisson(total).astype(float)
    convention = draw(st.sampled_from(["combine", "histfactory"]))
    return Inputs(processes, data, convention, draw(st.booleans()))


def build(inputs, rng=None):
    """With a generator, everything is added in a random order, and so are the labelled bins."""

    def shuffled(items):
        items = list(items)
        return items if rng is None else [items[i] for i in rng.permutation(len(items))]

    def histogram(values, variances):
        order = shuffled(range(len(values)))
        made = hist.Hist.new.StrCat([f"bin {i}" for i in order], name="region").Weight()
        made[...] = np.column_stack([values[order], variances[order]])
        return made

    builder = stc.ModelBuilder(convention=inputs.convention)
    for p in shuffled(inputs.processes):
        add = builder.add_signal if p.name.startswith("signal") else builder.add_background
        add(p.name, histogram(p.values, p.variances), channel=p.channel)
    effects = [(p, name) for p in inputs.processes for name in p.effects]
    for p, name in shuffled(effects):
        down, up = p.effects[name]
        if np.ndim(up):
            down, up = (histogram(p.values * factor, p.variances) for factor in (down, up))
            builder.add_shape(name, process=p.name, channel=p.channel, up=up, down=down)
        else:
            builder.add_lognormal(name, up, down=down, processes=p.name, channels=p.channel)
    for channel, counts in shuffled(inputs.data.items()):
        builder.add_data(histogram(counts, counts), channel=channel)
    return (builder.add_mc_stats() if inputs.mc_stats else builder).build()


def assert_same(model, other, factor=1.0):
    """The two models give the same results, if the other's signal is larger by ``factor``."""
    first, second = stc.upper_limit(model), stc.upper_limit(other)
    limits = [factor * limit for limit in (second.observed, *second.expected)]
    assert limits == pytest.approx([first.observed, *first.expected], rel=2e-3)
    assert stc.significance(other).z == pytest.approx(stc.significance(model).z, abs=3e-3)
    ends = [factor * end for end in stc.fit(other).mu_interval]
    assert ends == pytest.approx(stc.fit(model).mu_interval, abs=2e-3 * first.observed)


@FEW
@given(analyses(), st.integers(0, 2**32))
def test_order_does_not_matter(inputs, seed):
    assert_same(build(inputs), build(inputs, np.random.default_rng(seed)))


@FEW
@given(analyses(), st.sampled_from([1e-6, 1e-3, 0.3, 7, 1e3, 1e6]))
def test_scaling_the_signal_divides_the_limit(inputs, k):
    processes = [p.scaled(k, k**2) if p.name == "signal" else p for p in inputs.processes]
    assert_same(build(inputs), build(replace(inputs, processes=processes)), k)


@FEW
@given(analyses(), st.sampled_from(["signal", "top"]), st.floats(0.05, 0.95))
def test_splitting_a_process_changes_nothing(inputs, name, share):
    processes = [p for p in inputs.processes if p.name != name] + [
        replace(p.scaled(part, part), name=f"{name} {index}")
        for p in inputs.processes
        for index, part in enumerate((share, 1 - share))
        if p.name == name
    ]
    assert_same(build(inputs), build(replace(inputs, processes=processes)))


def fresh_fit(model, low, high):
    """Minuit on the public NLL alone, with mu in [low, high]."""
    parameters = model.parameters
    minuit = Minuit(
        lambda x: model.nll(dict(zip(parameters, x, strict=True))),
        [high if name == "mu" else p.start for name, p in parameters.items()],
    )
    minuit.errordef, minuit.errors, minuit.tol = 0.5, 0.1, 1e-3
    minuit.limits = [(low, high) if name == "mu" else (-7, 7) for name in parameters]
    return minuit.migrad().fval


def qtilde(model, mu):
    return max(2 * (fresh_fit(model, mu, mu) - fresh_fit(model, 0, mu)), 0.0)


@FEW
@given(analyses(), st.sampled_from([0.9, 0.95, 0.99]), st.sampled_from([0.025, 0.5, 0.84]))
def test_limits_satisfy_their_equations(inputs, cl, quantile):
    """Equations 65 and 89 of Cowan, Cranmer, Gross and Vitells (2011), in their CLs form."""
    model = build(inputs)
    result = stc.upper_limit(model, cl=cl, quantiles=[quantile])
    asimov = stc.asimov(model, 0, postfit=True)
    q, width = qtilde(model, result.observed), math.sqrt(qtilde(asimov, result.observed))
    z = math.sqrt(q) if q <= width**2 else (q + width**2) / (2 * width)
    assert stats.norm.sf(z) / stats.norm.sf(z - width) == pytest.approx(1 - cl, rel=5e-3)
    wanted = stats.norm.isf((1 - cl) * quantile) + stats.norm.ppf(quantile)
    assert math.sqrt(qtilde(asimov, result.expected[0])) == pytest.approx(wanted, rel=2e-3)
