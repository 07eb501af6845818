"""Building a model from a parsed datacard.

Each entry v of a nuisance line multiplies its column's yield by a factor that depends on the
nuisance parameter t. The factors follow Combine's source:

    lnN, lnU              v^t, or an interpolation between down and up
    trG, unif, dFD, dFD2  1 + v * t
    gmM                   t
    gmN N                 t / N, on a template that is scaled to v * N events

For gmN with N = 0, N is replaced by 1 in both places. Shape lines are read with their templates, in
`_templates.py`.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

from stc_hep.common import InputError, PathType, checked, nearest
from stc_hep.io.datacard.syntax import (
    DATA,
    LOG_KINDS,
    POI,
    Card,
    Column,
    Entry,
    Nuisance,
    Penalty,
    Variable,
    is_shape,
    located,
    parse_card,
)
from stc_hep.io.roofit import Graph
from stc_hep.model import Draft, Model, ModelBuilder, draft_of
from stc_hep.model.spec import DISCRETE, Factor, Formula, Linear, Parameter, Physics
from stc_hep.model.templates import Template

from ._doubts import note_doubts
from ._parameters import card_variables, constrained_parameters, free_parameter, needed_definitions
from ._shapes import ShapeFiles
from ._templates import ChannelReader, ColumnLines, log_normal
from ._workspaces import WorkspaceChannel, adopt_objects


@checked
def read_datacard(
    path: PathType,
    *,
    mass: float | None = None,
    keywords: Mapping[str, object] | None = None,
    classes: Mapping[str, str | Callable[..., Any]] | None = None,
) -> Model:
    """Read a Combine datacard, together with the histograms and RooFit workspaces that it names.

    The signal strength is ``r``. All parameters have Combine's names, start values and ranges,
    except that ``r`` has no upper bound. Where Combine would read a card in a way that its author
    probably did not intend, you get a warning.

    Args:
        path: The datacard, which may be gzipped.
        mass: The value of ``$MASS`` in ``shapes`` lines and of ``MH`` in formulas.
        keywords: Further placeholders for ``shapes`` lines, as with Combine's ``--keyword-value``.
            For example, ``{"ERA": "2018"}`` replaces ``$ERA``.
        classes: The RooFit classes of your own, by name. Each is a formula of the class's members,
            as in ``{"RooMyPdf": "exp(c * x)"}``, or a function whose arguments have their names.

    Returns:
        The model. It has no data if the card has no ``observation`` line.

    Raises:
        InputError: The card is malformed, a histogram is missing or disagrees with its rate, or the
            likelihood needs a RooFit class that is unknown. The message gives the file, the line
            and the cause.

    Examples:
        >>> from pathlib import Path
        >>> import stc_hep as stc
        >>> _ = Path("card.txt").write_text('''
        ... bin          sr
        ... observation  23
        ... bin          sr     sr
        ... process      sig    top
        ... process      0      1
        ... rate         8      20
        ... lumi     lnN 1.025  1.025
        ... top_norm lnN -      1.1
        ... ''')
        >>> model = stc.read_datacard("card.txt")
        >>> list(model.parameters)
        ['r', 'lumi', 'top_norm']
        >>> round(stc.upper_limit(model).observed, 2)
        1.67
    """
    return build_model(parse_card(path), mass, keywords, classes)


def build_model(
    card: Card,
    mass: float | None = None,
    keywords: Mapping[str, object] | None = None,
    classes: Mapping[str, str | Callable[..., Any]] | None = None,
    physics: Physics | None = None,
) -> Model:
    """Build the model of a parsed card, reading its histograms and giving its warnings.

    As in Combine, what the ``physics`` model defines comes before the card's own definitions.
    """
    if mass is not None and not (isinstance(mass, Real) and math.isfinite(mass)):
        raise InputError(f"The mass must be a finite number, not {mass!r}.")
    mass = None if mass is None else float(mass)
    builder = ModelBuilder(poi=POI)
    draft_of(builder).is_card, draft_of(builder).physics = True, physics
    graph = Graph(classes or {}, card.renamed, card.notes.add)
    with ShapeFiles(card, mass, {k: str(v) for k, v in (keywords or {}).items()}) as files:
        adopt_objects(card, files, graph)
        variables = card_variables(card, graph, mass)
        present = _add_channels(builder, card, files, graph)
        nuisances = [
            line
            for line in card.nuisances
            if line.kind == "param"
            or line.name in graph.used
            or not present.isdisjoint(line.entries)
        ]
        for nuisance in nuisances:
            _attach_line(builder, nuisance, present)
        names = _add_parameters(builder, card, nuisances, present, variables, graph)
        note_doubts(card, files, present, graph.used)
    _add_groups(builder, card, names)
    card.notes.issue()
    with located(card.source):
        return builder.build()


def _column_lines(card: Card) -> dict[Column, ColumnLines]:
    """Return the shape lines and the gmN line that act on each column."""
    lines: dict[Column, ColumnLines] = defaultdict(ColumnLines)
    for nuisance in card.nuisances:
        if is_shape(nuisance.kind):
            for column in nuisance.entries:
                lines[column].shapes.append(nuisance)
        elif nuisance.kind == "gmN":
            for column in nuisance.entries:
                if lines[column].control is not None:
                    raise InputError(
                        f"{nuisance.where}: process {column[1]!r} in channel {column[0]!r} already "
                        "has a gmN line."
                    )
                lines[column].control = nuisance
    return lines


def _add_channels(
    builder: ModelBuilder, card: Card, files: ShapeFiles, graph: Graph
) -> set[Column]:
    """Add the templates, their shapes and the data, and return the columns that have events."""
    lines, present, data = _column_lines(card), set(), {}
    for channel, rates in card.rates.items():
        processes = [p for p, rate in rates.items() if rate or lines[channel, p].control]
        card.notes.first_rows = None
        reader = ChannelReader(card, files, channel, processes)
        stored = None
        if any(files.is_stored((channel, name)) for name in processes) or (
            card.observations is not None and files.is_stored((channel, DATA))
        ):
            stored = WorkspaceChannel(card, files, graph, draft_of(builder), reader)
        for process in processes:
            if stored is not None:
                if stored.add_process(process, lines[channel, process]):
                    present.add((channel, process))
            elif sample := reader.sample(process, lines[channel, process]):
                add = builder.add_signal if process in card.signals else builder.add_background
                add(process, sample[0], channel=channel)
                for modifier in sample[1]:
                    draft_of(builder).attach(channel, process, modifier)
                present.add((channel, process))
        draft_of(builder).left_out[channel] = reader.left_out
        draft_of(builder).unused_variances[channel] = reader.unused_variances
        roles = {p in card.signals for p in processes if (channel, p) in present}
        if False not in roles and not (roles and "background" in card.may_lack):
            raise InputError(
                f"{card.place('rate')}: channel {channel!r} has no background. It needs a process "
                "with an id above 0 and a rate that is not 0, however small."
            )
        if stored is not None:
            if (counts := stored.finish()) is not None:
                data[channel] = counts
        elif card.observations is not None:
            data[channel] = reader.data(card.observations[channel])
        if settings := reader.mc_stats:
            builder.add_mc_stats(
                settings.threshold,
                include_signal=settings.include_signal,
                mode=settings.mode,
                channels=channel,
            )
    if "signal" not in card.may_lack and not any(name in card.signals for _, name in present):
        raise InputError(
            f"{card.place('rate')}: there is no signal, that is, no process with an id of 0 or "
            "less and a rate that is not 0."
        )
    for channel, counts in data.items() if _are_observed(card, data) else ():
        builder.add_data(counts, channel=channel)
    return present


def _are_observed(card: Card, data: Mapping[str, Template]) -> bool:
    """Return whether the card's observations are real data.

    They are not if some channel still has the expected background that `write_datacard` put in
    place of missing data, and marked with a comment.
    """
    marked = [channel for channel in data if channel in card.stand_ins]
    kept = [c for c in marked if math.isclose(data[c].total, card.stand_ins[c], rel_tol=1e-9)]
    if kept:
        message = (
            f"by this comment, the observation in channel {kept[0]!r} is only the expected "
            "background. So the model has no data, and its results are expected ones. To take "
            "the observations as data, delete these comments."
        )
        card.notes.add("stand-in", card.place("stand in"), message)
    elif marked:
        message = (
            f"the observation in channel {marked[0]!r} differs from the expected background that "
            "this comment gives, and is taken as real data. If it is, delete these comments."
        )
        card.notes.add("stand-in", card.place("stand in"), message)
    return not kept


def _attach_line(builder: ModelBuilder, line: Nuisance, present: set[Column]) -> None:
    """Attach the factors of a nuisance line to its columns, unless it is a shape line."""
    if is_shape(line.kind):
        return
    factors = {value: _factor(line, value) for value in set(line.entries.values())}
    for column, value in line.entries.items():
        if column in present:
            draft_of(builder).attach(*column, factors[value])


def _factor(line: Nuisance, value: Entry) -> Factor:
    """Return the factor on the yield that one entry of a nuisance line stands for."""
    if line.kind in LOG_KINDS or isinstance(value, tuple):
        return log_normal(line.name, value)
    if line.kind == "gmN":
        return Linear(line.name, 0.0, 1 / (line.arguments[0] or 1.0))
    return Linear(line.name) if line.kind == "gmM" else Linear(line.name, 1.0, value)


def _add_parameters(
    builder: ModelBuilder,
    card: Card,
    nuisances: list[Nuisance],
    present: set[Column],
    defined: Mapping[str, Variable],
    graph: Graph,
) -> set[str]:
    """Declare parameters and formulas, attach the rateParams, and return the parameter names."""
    parameters = constrained_parameters(card, nuisances)
    wanted = [(name, card.source) for name in _names_in_use(draft_of(builder))]
    for column, variables in card.rate_params.items():
        seen = set()
        for variable in variables if column in present else ():
            draft_of(builder).attach(*column, Linear(variable.name))
            wanted.append((variable.name, variable.where))
            if variable.name in seen:
                message = f"{variable.name!r} multiplies {'/'.join(column)} twice, as in Combine."
                card.notes.add("squared", variable.where, message)
            seen.add(variable.name)
    for term in card.penalties.values():
        wanted += [(name, term.where) for name in _add_penalty(draft_of(builder), term)]
    physics = draft_of(builder).physics or Physics()
    own = {definition.name: definition for definition in physics.definitions}
    used = [name for item in own.values() if isinstance(item, Formula) for name in item.arguments]
    wanted += [(name, "The physics model") for name in (*physics.pois, *used)]
    needed = needed_definitions(wanted, defined, graph, {POI, *parameters, *own})
    if twice := own.keys() & parameters.keys():
        raise InputError(
            f"{card.source}: the physics model and a nuisance line both define {min(twice)!r}. "
            "Rename one of them."
        )
    for name, found in (own | needed).items():
        if isinstance(found, Formula):
            draft_of(builder).formulas[name] = found
        elif isinstance(found, Parameter):
            parameters[name] = _with_discrete_line(card, found)
        elif found.formula is None:
            parameters[name] = free_parameter(card, found)
        else:
            draft_of(builder).declare_formula(name, found.formula, found.arguments)
    for name in card.discretes.keys() - parameters.keys():
        message = f"no shape has a category {name!r}, so the line has no effect."
        card.notes.add("idle discrete", card.discretes[name], message)
    for name, parameter in parameters.items():
        builder.add_parameter(replace(parameter, fixed=True) if name in card.frozen else parameter)
    return set(parameters)


def _add_penalty(draft: Draft, term: Penalty) -> tuple[str, ...]:
    """Add the Gaussian term of a ``constr`` line, and return the names that it uses."""
    name, arguments, width = f"{term.name}_Pdf", term.arguments, repr(term.width)
    if isinstance(term.width, str):
        arguments, width = (*arguments, term.width), f"@{len(arguments)}"
    draft.declare_formula(name, f"(({term.formula}) / {width})^2 / 2", arguments)
    draft.penalties += (name,)
    return arguments


def _names_in_use(draft: Draft) -> Iterator[str]:
    """Yield the parameters and formulas that the shapes and their factors refer to."""
    for (channel, process), modifiers in draft.modifiers.items():
        function = draft.samples[channel][process].function
        yield from (modifier.parameter for modifier in modifiers)
        yield from (part for part in (function.walk() if function else ()) if isinstance(part, str))


def _with_discrete_line(card: Card, parameter: Parameter) -> Parameter:
    """Return a workspace's parameter. A category is fixed unless a ``discrete`` line names it."""
    if parameter.kind != DISCRETE or parameter.fixed or parameter.name in card.discretes:
        return parameter
    message = (
        f"the category {parameter.name!r} stays at {parameter.start:g}, as in Combine. To profile "
        f"it, add the line '{parameter.name} discrete'."
    )
    card.notes.add("not discrete", card.source, message)
    return replace(parameter, fixed=True)


def _add_groups(builder: ModelBuilder, card: Card, parameters: set[str]) -> None:
    """Add the card's groups, without the members that are defined but have no effect."""
    defined = card.defined_names()
    for group, members in card.groups.items():
        for name in members:
            if name not in defined:
                raise InputError(
                    f"{card.place(f'group {group}')}: the group {group!r} holds {name!r}, which is "
                    f"not defined. {nearest(name, defined)}"
                )
        builder.add_group(group, [name for name in members if name in parameters])
