"""Building a model from a HistFactory workspace, by the rules of pyhf."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, PathType, checked, nearest, warn
from stc_hep.model import Model, ModelBuilder, draft_of
from stc_hep.model.spec import Factor, Linear, LogNormal, Shape
from stc_hep.model.templates import Template

from ._document import NO_DATA, VERSION, Node, Source, load, text_of
from ._doubts import warn_of_doubts
from ._parameters import KINDS, parameter_set, strength
from ._patches import Patch, patched
from ._xml_extras import Extras
from ._xml_workspace import from_xml


@dataclass(frozen=True)
class _Use:
    """One occurrence of a modifier, with the channel and the sample on which it acts."""

    channel: str
    sample: str
    nominal: Array
    kind: str
    node: Node

    def errors(self) -> Array:
        """Return the absolute uncertainty in each bin, for a staterror or shapesys."""
        return self.node["data"].numbers(len(self.nominal))


@checked
def read_histfactory(
    source: PathType | Mapping[str, Any],
    *,
    measurement: str | None = None,
    patchset: Source | None = None,
    patch: Patch | None = None,
) -> Model:
    """Read a HistFactory model from pyhf's JSON format, or from XML and ROOT files.

    The interpolation, parameter names, start values and bounds are those of pyhf, except that the
    parameter of interest is always free in [0, inf). pyhf itself is not needed.

    Args:
        source: A JSON file, which may be gzipped, a dict such as a ``pyhf.Workspace``, or the
            top-level XML file that ``hist2workspace`` takes.
        measurement: The name of the measurement to use. The default is the first.
        patchset: A pyhf patch set, as a file or a dict. Its digests must match the workspace.
        patch: The patch to apply. With ``patchset``, this is the name or the tuple of values of one
            of its patches. Without it, this is a JSON patch, as a file or a list of operations.

    Returns:
        The model. Its signals are the samples that the parameter of interest multiplies.

    Raises:
        InputError: The workspace is malformed, the patch does not fit it, or the parameter of
            interest is not a ``normfactor`` of some sample. The message names the place.

    Examples:
        >>> import stc_hep as stc
        >>> mu = {"name": "mu", "type": "normfactor", "data": None}
        >>> gamma = {"name": "gamma", "type": "shapesys", "data": [3.0, 7.0]}
        >>> samples = [
        ...     {"name": "signal", "data": [12.0, 11.0], "modifiers": [mu]},
        ...     {"name": "background", "data": [50.0, 52.0], "modifiers": [gamma]},
        ... ]
        >>> workspace = {
        ...     "channels": [{"name": "sr", "samples": samples}],
        ...     "observations": [{"name": "sr", "data": [51, 48]}],
        ...     "measurements": [{"name": "search", "config": {"poi": "mu", "parameters": []}}],
        ...     "version": "1.0.0",
        ... }
        >>> model = stc.read_histfactory(workspace)
        >>> list(model.parameters)
        ['mu', 'gamma[0]', 'gamma[1]']
        >>> round(stc.hypotest(model, mu=1.0).cls, 3)
        0.053
    """
    text, extras = text_of(source, "workspace"), Extras()
    if text is None or not text.lstrip().startswith("<"):
        workspace = patched(load(source, "workspace", text), patchset, patch)
    elif patchset is None and patch is None:
        (workspace, extras), measurement = from_xml(text, str(source), measurement), None
    else:
        raise InputError(f"{source} is XML, and patches apply only to JSON workspaces.")
    _check_kind(workspace)
    poi, settings = _measurement(workspace, measurement)
    builder = ModelBuilder(poi=poi, convention="histfactory")
    uses: dict[str, list[_Use]] = {}
    channels = workspace.named("channels", "channel")
    for name, channel in channels.items():
        _add_channel(builder, name, channel, poi, uses)
    _add_data(builder, workspace, channels)
    if poi not in extras.variables:
        _check_poi(workspace, poi, uses)
    for name, places in uses.items():
        given = settings.get(name, Node({}, f"{workspace.where}, parameter {name!r}"))
        if name == poi:
            builder.add_parameter(strength(name, given))
            if given.get("fixed", False).flag():
                warn(f"{given.where}: the parameter of interest is fixed there, but free here.")
        else:
            _add_modifier(builder, name, places, given)
    if unused := [name for name in settings if name not in uses and name != extras.lumi]:
        warn(f"{workspace.where}: no modifier uses the settings for {', '.join(unused[:10])}.")
    extras.enter(draft_of(builder), workspace.where)
    try:
        model = extras.finish(builder.build())
    except InputError as error:
        workspace.refuse(str(error))
    warn_of_doubts(workspace, model, is_patched=patchset is not None or patch is not None)
    return model


def _check_kind(workspace: Node) -> None:
    """Raise an error unless the document is a workspace in the supported version of the schema."""
    if "patches" in workspace:
        workspace.refuse("this is a patch set. Give it beside the workspace that it patches.")
    if "channels" not in workspace:
        workspace.refuse("this is not a HistFactory workspace, as it has no 'channels'.")
    workspace.allow(("channels", "observations", "measurements", "parameters", "version"))
    version = workspace.get("version", VERSION)
    if version.value != VERSION:
        version.refuse(f"only {VERSION!r} can be read, not {version.value!r:.20}.")


def _measurement(workspace: Node, name: str | None) -> tuple[str, dict[str, Node]]:
    """Return the name of a measurement's parameter of interest, and its settings by parameter."""
    if "measurements" not in workspace and name is None:  # The spec of a pyhf.Model.
        return "mu", workspace.named("parameters", "parameter") if "parameters" in workspace else {}
    measurements = workspace.named("measurements", "measurement")
    if not measurements:
        workspace.refuse("there is no measurement to name the parameter of interest.")
    if name is None:
        name = next(iter(measurements))
        if len(measurements) > 1:
            warn(f"{workspace.where}: of the measurements {list(measurements)}, the first is used.")
    if name not in measurements:
        workspace.refuse(f"there is no measurement {name!r}. {nearest(name, measurements)}")
    if name == NO_DATA:
        warn(
            f"{workspace.where}: by the name of the measurement, the observations are only the "
            "expected background, so no result is an observed one. If they are real, rename it."
        )
    config = measurements[name]["config"]
    config.allow(("poi", "parameters"))
    if config["poi"].value == "":
        config.refuse("there is no parameter of interest. Name a normfactor as 'poi'.")
    settings = config.named("parameters", "parameter") if "parameters" in config else {}
    return config["poi"].name(), settings


def _add_channel(
    builder: ModelBuilder, name: str, channel: Node, poi: str, uses: dict[str, list[_Use]]
) -> None:
    """Add the templates of a channel, and record each of their modifiers in ``uses``."""
    channel.allow(("name", "samples"))
    samples = channel.named("samples", "sample")
    if not samples:
        channel.refuse("it has no samples.")
    size = None
    for process, sample in samples.items():
        sample.allow(("name", "data", "modifiers"))
        nominal = sample["data"].numbers(size)
        size = len(nominal)
        modifiers = _modifiers(sample)
        errors = []
        for (modifier, kind), node in modifiers.items():
            use = _Use(name, process, nominal, kind, node)
            uses.setdefault(modifier, []).append(use)
            if kind == "staterror":
                errors.append(use.errors())
        template = Template(nominal, np.square(errors).sum(axis=0) if errors else None)
        add = builder.add_signal if (poi, "normfactor") in modifiers else builder.add_background
        add(process, template, channel=name)


def _modifiers(sample: Node) -> dict[tuple[str, str], Node]:
    """Return a sample's modifiers, keyed by name and type."""
    found: dict[tuple[str, str], Node] = {}
    for item in sample["modifiers"].items():
        item.allow(("name", "type", "data"))
        name, kind = item["name"].name(), item["type"].name()
        node = Node(item.value, f"{sample.where}, {kind} {name!r}")
        if kind not in KINDS:
            node.refuse(f"there is no modifier type {kind!r}. {nearest(kind, KINDS, 3)}")
        if (
            kind in ("normfactor", "shapefactor", "lumi")
            and node.get("data", None).value is not None
        ):
            node.refuse("its 'data' must be null. Values belong in the measurement.")
        if (name, kind) in found:
            warn(f"{node.where} appears twice. As in pyhf, only the last one counts.")
        found[name, kind] = node
    return found


def _add_data(builder: ModelBuilder, workspace: Node, channels: Mapping[str, Node]) -> None:
    if "observations" not in workspace or not workspace["observations"].items():
        return
    observations = workspace.named("observations", "observation")
    for name in channels:
        if name not in observations:
            workspace.refuse(f"channel {name!r} has no observation. {nearest(name, observations)}")
        builder.add_data(observations[name]["data"].numbers(), channel=name)


def _check_poi(workspace: Node, poi: str, uses: Mapping[str, list[_Use]]) -> None:
    if poi not in uses:
        factors = [name for name, places in uses.items() if places[0].kind == "normfactor"]
        workspace.refuse(
            f"no sample has the parameter of interest {poi!r}. A background-only workspace needs "
            f"a signal patch. Its normfactors: {', '.join(factors[:10]) or 'none'}."
        )
    for use in uses[poi]:
        if use.kind != "normfactor":
            use.node.refuse("the parameter of interest must be a normfactor.")


def _add_modifier(builder: ModelBuilder, name: str, uses: list[_Use], settings: Node) -> None:
    """Declare the parameters of one modifier, and attach it to each sample that uses it."""
    kind = uses[0].kind
    for use in uses[1:]:
        if use.kind != kind and {use.kind, kind} != {"normsys", "histosys"}:
            use.node.refuse(f"a {kind} has this name too, and cannot share it. Rename one.")
    widths, offsets = _layout(kind, uses)
    parameters = parameter_set(name, kind, widths, settings)
    for parameter in parameters:
        builder.add_parameter(parameter)
    for use in uses:
        if KINDS[kind].per_bin:
            first = offsets.get(use.channel, 0)
            for j in range(len(use.nominal)):
                draft_of(builder).attach(
                    use.channel, use.sample, Linear(parameters[first + j].name, bin=j)
                )
        else:
            draft_of(builder).attach(use.channel, use.sample, _whole_sample(name, use))


def _layout(kind: str, uses: list[_Use]) -> tuple[Array, dict[str, int]]:
    """Return the relative widths of a modifier's parameters, and each channel's first index.

    Only a staterror has separate parameters in each channel, so the indices are empty otherwise.
    """
    first = uses[0]
    if kind == "staterror":
        widths: list[float] = []
        offsets = {}
        for channel in sorted({use.channel for use in uses}):
            here = [use for use in uses if use.channel == channel]
            error = np.linalg.norm([use.errors() for use in here], axis=0)
            offsets[channel] = len(widths)
            widths.extend(_relative(error, np.sum([use.nominal for use in here], axis=0)))
        return np.array(widths), offsets
    if kind == "shapesys":
        if len(uses) > 1:
            uses[1].node.refuse("a shapesys belongs to one sample. Give each its own name.")
        return _relative(first.errors(), first.nominal), {}
    if kind == "shapefactor":
        for use in uses:
            if len(use.nominal) != len(first.nominal):
                use.node.refuse(f"it is shared with channel {first.channel!r}, whose bins differ.")
        return np.ones(len(first.nominal)), {}
    return np.ones(1), {}


def _relative(error: Array, nominal: Array) -> Array:
    """Return error / nominal, or 0 where either is not positive, as pyhf does."""
    valid = (error > 0) & (nominal > 0)
    with np.errstate(over="ignore"):
        ratio = np.clip(error / np.where(valid, nominal, 1.0), 1e-100, 1e100)
    return np.where(valid, ratio, 0.0)


def _whole_sample(name: str, use: _Use) -> Factor | Shape:
    """Return the factor or shape for a modifier that has one parameter for all bins."""
    if use.kind == "histosys":
        down, up = (use.node["data"][k].numbers(len(use.nominal)) for k in ("lo_data", "hi_data"))
        return Shape(name, down, up)
    if use.kind == "normsys":
        low, high = (use.node["data"][key].number() for key in ("lo", "hi"))
        if min(low, high) <= 0:
            use.node.refuse(f"lo and hi are factors and must be positive, not {low} and {high}.")
        return LogNormal(name, low, high)
    return Linear(name)
