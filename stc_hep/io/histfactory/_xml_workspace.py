"""Restating HistFactory's XML as a workspace in pyhf's terms, by the rules of ROOT's parser.

The format is that of K. Cranmer et al., "HistFactory: A tool for creating statistical models for
use with RooFit and RooStats", CERN-OPEN-2012-016. What a workspace cannot say goes into `Extras`.
"""

import re
from collections import defaultdict
from contextlib import ExitStack
from typing import Any

import numpy as np

from stc_hep.common import Array, InputError, PathType, listed, nearest, warn
from stc_hep.expressions import from_root, parse_expression
from stc_hep.model.templates import Template

from ._document import Node
from ._xml import Element, Files, parse
from ._xml_extras import Extras

Json = dict[str, Any]

_PLACE = "InputFile HistoPath HistoName"
_SIDES = " ".join(f"Histo{x}{side}" for x in ("File", "Path", "Name") for side in ("Low", "High"))

_MODIFIERS = {
    "NormFactor": ("normfactor", "Name Val Low High Const", ""),
    "OverallSys": ("normsys", "Name Low High", "alpha_"),
    "HistoSys": ("histosys", f"Name InputFile {_SIDES}", "alpha_"),
    "ShapeSys": ("shapesys", f"Name ConstraintType {_PLACE}", "gamma_"),
    "ShapeFactor": ("shapefactor", f"Name Const {_PLACE}", "gamma_"),
    "StatError": ("staterror", f"Activate {_PLACE}", "gamma_"),
}
"""For each tag: pyhf's type of modifier, the attributes, and ROOT's prefix for its parameter."""

_FLAT = ("Uniform", "NoConstraint", "NoSyst")
"""The types of <ConstraintTerm> that leave a systematic without a constraint."""

_DEPENDENT = re.compile(r"\s*(\w+)\s*(?:\[([^][]*)\])?\s*(?:,|$)")


def from_xml(text: str, path: PathType, measurement: str | None) -> tuple[Node, Extras]:
    """Return the workspace of a top-level XML file, and what it leaves out."""
    top = parse(text, path)
    if top.tag != "Combination":
        what = "one channel" if top.tag == "Channel" else "no HistFactory model"
        top.refuse(f"this file holds {what}. Give the top-level file, which has <Combination>.")
    top.allow("OutputFilePrefix Mode", ("Function", "Input", "Measurement"))
    for tag in ("Input", "Measurement"):
        if not top.all(tag):
            top.refuse(f"it has no <{tag}>.")
    chosen = _chosen(top, measurement)
    with ExitStack() as stack:
        files = Files(path, stack)
        channels = [files.channel(element) for element in top.all("Input")]
        reader = _Reader(files, channels, chosen)
        read = [reader.channel(channel) for channel in channels]
    for function in top.all("Function"):
        reader.function(function)
    document = {
        "channels": [channel for channel, _ in read],
        "observations": [{"name": c["name"], "data": data} for c, data in read if data is not None],
        "measurements": [{"name": "measurement", "config": reader.config()}],
    }
    return Node(document, str(path)), reader.extras


def _chosen(top: Element, name: str | None) -> Element:
    """Return the measurement of this name, or else the first."""
    found: dict[str, Element] = {}
    for element in top.all("Measurement"):
        if found.setdefault(element["Name"], element) is not element:
            element.refuse(f"the name {element['Name']!r} appears twice. Remove or rename one.")
    if name is None and len(found) > 1:
        warn(f"{top.where}: of the measurements {list(found)}, the first is used.")
    if name is not None and name not in found:
        top.refuse(f"there is no measurement {name!r}. {nearest(name, found)}")
    chosen = found[name or next(iter(found))]
    chosen.allow(
        "Name Lumi LumiRelErr BinLow BinHigh Mode ExportOnly",
        ("POI", "ParamSetting", "ConstraintTerm", "Asimov"),
    )
    return chosen


def _words(element: Element) -> list[str]:
    return element.text.replace("\\", " ").split()


def _constraint(element: Element, default: str) -> str:
    found = element.choice("ConstraintType", default, "Gaussian", "Poisson", "Gauss", "Pois")
    return "Gaussian" if found.startswith("G") else "Poisson"


class _Reader:
    """Translates the elements of one measurement and its channels."""

    def __init__(self, files: Files, channels: list[Element], measurement: Element) -> None:
        self.files, self.measurement, self.extras = files, measurement, Extras()
        self.lumi, self.lumi_error = measurement.number("Lumi"), measurement.number("LumiRelErr")
        if self.lumi <= 0 or self.lumi_error < 0:
            measurement.refuse("Lumi must be positive, and LumiRelErr must not be negative.")
        self.settings: dict[str, Json] = {}
        self.scaled: dict[str, None] = {}
        self.prefixes: dict[str, set[str]] = defaultdict(set)
        for sample in (sample for channel in channels for sample in channel.all("Sample")):
            for element in (child for child in sample.children if child.tag in _MODIFIERS):
                self.prefixes[element.get("Name")].add(_MODIFIERS[element.tag][2])
        self.lumi_name = "Lumi" if "lumi" in self.prefixes else "lumi"
        self.prefixes[self.lumi_name].add("")

    def name_of(self, name: str, prefix: str) -> str:
        """Return pyhf's name for a parameter, or ROOT's if another kind has the same name."""
        return prefix + name if len(self.prefixes.get(name, ())) > 1 else name

    def channel(self, channel: Element) -> tuple[Json, Array | None]:
        """Return a channel of the workspace, and its data if it has any."""
        if channel.tag != "Channel":
            channel.refuse("a file that <Input> names must hold a <Channel>.")
        channel.allow(f"Name {_PLACE}", ("Data", "StatErrorConfig", "Sample"))
        name, place = channel["Name"], (channel.get("InputFile"), channel.get("HistoPath"))
        for config in channel.all("StatErrorConfig"):
            config.allow("RelErrorThreshold ConstraintType")
            self.extras.thresholds[f"staterror_{name}"] = config.number("RelErrorThreshold", 0.05)
            self.extras.constraints[f"staterror_{name}"] = _constraint(config, "Poisson")
        samples = [self.sample(name, sample, place) for sample in channel.all("Sample")]
        data, *others = channel.all("Data") or [Element("Data", {}, channel.where)]
        data.allow(f"Name {_PLACE}")
        if others:
            warn(f"{others[0].where}: only the first <Data> of a channel is read.")
        if not (data.get("HistoName") and samples):
            return {"name": name, "samples": samples}, None
        first = self.extras.templates[name, samples[0]["name"]]
        return {"name": name, "samples": samples}, self.values(data, place, first)

    def histogram(self, element: Element, place: tuple[str, str], side: str = "") -> Template:
        """Return the histogram that an element names. ``place`` is its default file and folder."""
        file = element.get(f"HistoFile{side}") or element.get("InputFile") or place[0]
        folder = element.get(f"HistoPath{side}", place[1])
        if element.tag == "StatError":
            folder = folder or place[1]
        return self.files.histogram(element, file, folder, element[f"HistoName{side}"])

    def values(
        self, element: Element, place: tuple[str, str], like: Template, side: str = ""
    ) -> Array:
        """Return the contents of a histogram that must have as many bins as ``like``."""
        found = self.histogram(element, place, side).values
        if len(found) != len(like.values):
            name = element[f"HistoName{side}"]
            element.refuse(f"{name!r} has {len(found)} bins, but its sample {len(like.values)}.")
        return found

    def sample(self, channel: str, sample: Element, place: tuple[str, str]) -> Json:
        """Return a sample of the workspace."""
        sample.allow(f"Name NormalizeByTheory {_PLACE}", _MODIFIERS)
        place = sample.get("InputFile") or place[0], sample.get("HistoPath", place[1])
        is_theory = sample.flag("NormalizeByTheory", default=True)
        scale = 1.0 if is_theory else self.lumi
        if scale != 1:
            self.scaled[sample["Name"]] = None
        nominal = self.histogram(sample, place).scaled(scale)
        self.extras.templates[channel, sample["Name"]] = nominal
        modifiers = [{"name": self.lumi_name, "type": "lumi"}] * is_theory
        for element in sample.children:
            kind, attributes, prefix = _MODIFIERS[element.tag]
            element.allow(attributes)
            if kind != "staterror":
                name = self.name_of(element["Name"], prefix)
            elif element.flag("Activate"):
                name = f"staterror_{channel}"
            else:
                continue
            if any((other["name"], other["type"]) == (name, kind) for other in modifiers):
                element.refuse(f"the sample has {name!r} twice. Remove one.")
            data = self.modifier(element, name, place, nominal, scale)
            modifiers.append({"name": name, "type": kind, "data": data})
        return {"name": sample["Name"], "data": nominal.values, "modifiers": modifiers}

    def modifier(
        self, element: Element, name: str, place: tuple[str, str], nominal: Template, scale: float
    ) -> Any:
        """Return the ``data`` of a modifier, and record the settings of its parameters."""
        if element.tag == "OverallSys":
            return {"lo": element.number("Low"), "hi": element.number("High")}
        if element.tag == "HistoSys":
            low, high = (scale * self.values(element, place, nominal, x) for x in ("Low", "High"))
            return {"lo_data": low, "hi_data": high}
        if element.tag == "ShapeSys":
            self.extras.constraints[name] = _constraint(element, "Gaussian")
        if element.tag == "StatError" and not element.get("HistoName"):
            assert nominal.variances is not None
            return np.sqrt(nominal.variances)
        if element.tag in ("ShapeSys", "StatError"):  # These histograms hold relative errors.
            return np.abs(self.values(element, place, nominal) * nominal.values)
        own: Json = {"name": name, "fixed": element.flag("Const")}
        if element.tag == "NormFactor":
            own["inits"] = [element.number("Val")]
            own["bounds"] = [[element.number("Low"), element.number("High")]]
        else:
            own["bounds"] = [[0.0, 1000.0]] * len(nominal.values)
            if element.get("HistoName"):
                own["inits"] = self.values(element, place, nominal).tolist()
        if self.settings.setdefault(name, own) != own:
            element.refuse(f"{name!r} has other settings in an earlier sample. Make them equal.")
        return None

    def function(self, element: Element) -> None:
        """Record a formula, and the parameters that its ``Dependents`` define."""
        element.allow("Name Expression Dependents")
        names, text, at = [], element["Dependents"], 0
        while at < len(text):
            if not (found := _DEPENDENT.match(text, at)):
                element.refuse("write the Dependents as in 'a[1,0,10],b'.")
            name, at = found[1], found.end()
            names.append(name)
            if found[2] is not None and name not in self.settings:
                numbers = [element.as_number(x, name) for x in found[2].split(",")]
                if len(numbers) > 3:
                    element.refuse(f"{name} takes [value], [low,high] or [value,low,high].")
                start = sum(numbers) / 2 if len(numbers) == 2 else numbers[0]
                bounds = numbers[-2:] if numbers[1:] else [-np.inf, np.inf]
                own = {"inits": [start], "bounds": [bounds], "fixed": not numbers[1:]}
                self.settings[name] = self.extras.variables[name] = {"name": name, **own}
        try:
            expression, surprises = from_root(element["Expression"], tuple(names))
            parsed = parse_expression(expression, tuple(names))
        except InputError as error:
            element.refuse(str(error))
        for message in surprises.values():
            warn(f"{element.where}: {message}")
        if element["Name"] in self.extras.functions:
            element.refuse(f"the name {element['Name']!r} appears twice. Remove or rename one.")
        self.extras.functions[element["Name"]] = parsed, tuple(map(self.known_as, names))

    def known_as(self, name: str) -> str:
        """Return our name for what ROOT calls ``name``, such as ``jes`` for ``alpha_jes``."""
        if name == "Lumi" or name in self.settings:
            return self.lumi_name if name == "Lumi" else name
        base, index = name, ""
        if found := re.fullmatch(r"(gamma_.+)_bin_(\d+)", name):
            base, index = found[1], f"[{found[2]}]"
        prefix, rest = base[:6], base[6:]
        if prefix == "gamma_" and rest.startswith("stat_") and rest not in self.prefixes:
            return f"staterror_{rest[5:]}{index}"
        return self.name_of(rest, prefix) + index if prefix in ("alpha_", "gamma_") else name

    def config(self) -> Json:
        """Return the measurement's ``config``, and record what it says beyond that."""
        measurement, extras = self.measurement, self.extras
        extras.pois = [self.known_as(x) for poi in measurement.all("POI") for x in _words(poi)]
        if not extras.pois:
            measurement.refuse("it needs a <POI> with the name of a NormFactor.")
        for name in extras.pois[1:]:
            if name not in self.settings:
                measurement.refuse(
                    f"the POI {name!r} is no NormFactor. {nearest(name, self.settings)}"
                )
        for element in measurement.all("ParamSetting"):
            element.allow("Const Val")
            value = element.number("Val") if "Val" in element.attributes else None
            for word in _words(element):
                extras.settings.append((element, self.known_as(word), value, element.flag("Const")))
        for element in measurement.all("ConstraintTerm"):
            element.allow("Type RelativeUncertainty")
            kind = element.choice("Type", "", *_FLAT, "Gamma", "LogNormal")
            if kind not in _FLAT:
                element.refuse(f"{kind} constraints are not supported. Remove it for a Gaussian.")
            extras.unconstrained += [(element, self.name_of(x, "alpha_")) for x in _words(element)]
        if self.scaled:
            warn(
                f"{measurement.where}: as in ROOT, Lumi = {self.lumi:g} also multiplies the "
                f'samples with NormalizeByTheory="False" ({listed(list(self.scaled))}). pyhf '
                "leaves those as they are."
            )
        extras.lumi = self.lumi_name
        lumi = {
            "name": self.lumi_name,
            "auxdata": [self.lumi],
            "sigmas": [self.lumi * self.lumi_error],
            "bounds": [[0.0, 10 * self.lumi]],
        }
        own = [x for name, x in self.settings.items() if name not in extras.variables]
        return {"poi": extras.pois[0], "parameters": [lumi, *own]}
