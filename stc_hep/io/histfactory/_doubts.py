"""Warnings about workspaces that are valid, but probably do not say what their author meant."""

from collections.abc import Iterator

import numpy as np

from stc_hep.common import Array, warn
from stc_hep.model import Model
from stc_hep.model.spec import Gaussian

from ._document import Node

_Doubt = tuple[str, str]
"""The topic of a warning and its message. Only the first message on each topic is shown."""


def warn_of_doubts(workspace: Node, model: Model, *, is_patched: bool) -> None:
    """Warn of likely mistakes in a workspace that was read as ``model``, once for each topic."""
    found: dict[str, list[str]] = {}
    for topic, message in (
        *_of_whole(workspace, model, is_patched),
        *_of_samples(workspace, model),
    ):
        found.setdefault(topic, []).append(message)
    for first, *others in found.values():
        warn(f"{first} ({len(others)} more like this.)" if others else first)


def _of_whole(workspace: Node, model: Model, is_patched: bool) -> Iterator[_Doubt]:
    """Yield doubts about ignored settings and observations, and about the luminosity's width."""
    if "measurements" in workspace and workspace.get("parameters", None).value:
        message = "they are ignored here. Move them into the 'config' of the measurement."
        yield "parameters", f"{workspace['parameters'].where}: {message}"
    # Published patches remove channels, and leave their observations behind.
    if model.has_data and not is_patched:
        for name, node in workspace.named("observations", "observation").items():
            if name not in model.channels:
                yield "observation", f"{node.where}: no channel has this name, so it is ignored."
    for parameter in model.parameters.values():
        measured = parameter.constraint
        is_lumi = parameter.kind == "lumi" and not parameter.fixed
        if is_lumi and isinstance(measured, Gaussian) and measured.sigma >= measured.observed:
            message = (
                f"the luminosity is {measured.observed:g} +- {measured.sigma:g}. Its 'sigmas' are "
                "not in percent: for 1.7% of 1, write 0.017."
            )
            yield "lumi", f"{workspace.where}: {message}"


def _of_samples(workspace: Node, model: Model) -> Iterator[_Doubt]:
    """Yield doubts about samples that are signal in some channels only, and about modifiers."""
    roles: dict[str, bool] = {}
    for channel in workspace.named("channels", "channel").values():
        for name, sample in channel.named("samples", "sample").items():
            modifiers, nominal = sample["modifiers"].items(), sample["data"].numbers()
            is_signal = any(modifier.value["name"] == model.poi for modifier in modifiers)
            if nominal.any() and roles.setdefault(name, is_signal) != is_signal:
                message = (
                    f"it has {model.poi!r} in some channels only, and is a background in the "
                    "others. Add the normfactor there, or give the sample two names."
                )
                yield "role", f"{sample.where}: {message}"
            for modifier in modifiers:
                kind = modifier.value["type"]
                if problem := _odd_size(kind, modifier.get("data", None), nominal):
                    yield kind, f"{sample.where}, {kind} {modifier.value['name']!r}: {problem}"


def _odd_size(kind: str, data: Node, nominal: Array) -> str:
    """Say why a modifier's numbers look mistaken, or return an empty string if they do not.

    The usual mistakes are percentages in place of factors, and changes in place of varied yields.
    """
    if kind == "normsys":
        sides = [data[key].number() for key in ("lo", "hi")]
        # A computed factor has many digits, and a percentage that someone typed has few.
        if all(round(x, 3) == x for x in sides) and (max(sides) <= 0.5 or min(sides) > 2):
            return (
                f"lo and hi are the factors {sides[0]:g} and {sides[1]:g}, as in pyhf. For 5%, "
                "write 0.95 and 1.05."
            )
    elif kind == "histosys" and nominal.sum() > 1:
        down, up = (data[key].numbers() for key in ("lo_data", "hi_data"))
        if max(abs(down.sum()), abs(up.sum())) < 0.3 * nominal.sum() and down.any() and up.any():
            return (
                f"lo_data and hi_data hold {down.sum():.4g} and {up.sum():.4g} events, and the "
                f"sample {nominal.sum():.4g}. They must be the varied yields, not changes or "
                "factors."
            )
    elif kind in ("shapesys", "staterror") and (errors := data.numbers()).min() < 0:
        return f"the uncertainty in bin {np.argmin(errors)} is negative ({errors.min():g})."
    return ""
