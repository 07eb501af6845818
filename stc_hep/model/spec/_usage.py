"""Which parameters a shape depends on, directly or through formulas."""

from collections.abc import Iterable, Iterator

from stc_hep.common import InputError
from stc_hep.model.shapes import Argument, Choice, Density

from ._spec import DISCRETE, Spec


class Usage:
    """The parameters behind the shapes of a model.

    Attributes:
        optional: For each discrete parameter, the parameters that each of its values brings in. A
            parameter that has a constraint, or that acts whatever is chosen, is not among them.
        labels: For each discrete parameter, the names of the shapes that it chooses among.
    """

    def __init__(self, spec: Spec) -> None:
        self._formulas = {formula.name: formula.arguments for formula in spec.formulas}
        samples = [sample for channel in spec.channels for sample in channel.samples]
        shapes = [sample.function for sample in samples if sample.function is not None]
        self.optional: dict[str, list[set[str]]] = {}
        choices = [part for shape in shapes for part in shape.walk() if isinstance(part, Choice)]
        self.labels = {choice.index: choice.labels for choice in choices}
        if not choices:
            return
        always = self.behind(m.parameter for s in samples for m in (*s.factors, *s.shapes))
        always |= self.behind(name for shape in shapes for name in _outside_choices(shape))
        always |= {n for n, p in spec.parameters.items() if p.constraint or p.kind == DISCRETE}
        for choice in choices:
            known = self.optional.setdefault(choice.index, [set() for _ in choice.labels])
            if len(known) != len(choice.labels):
                raise InputError(
                    f"{choice.index!r} chooses among {len(known)} shapes in one place and among "
                    f"{len(choice.labels)} in another. Give each choice its own name."
                )
            for names, shape in zip(known, choice.arguments[1:], strict=True):
                names |= self.behind(shape.walk()) - always - set(spec.pois)

    def behind(self, arguments: Iterable[Argument]) -> set[str]:
        """Return the parameters that the names among these arguments stand for."""
        waiting = [argument for argument in arguments if isinstance(argument, str)]
        seen = set(waiting)
        while waiting:
            new = set(self._formulas.get(waiting.pop(), ())) - seen
            seen |= new
            waiting += new
        return {name for name in seen if name not in self._formulas}

    def unused(self, values: dict[str, float]) -> set[str]:
        """Return the parameters that have no effect at these values of the discrete ones."""
        every = set[str]().union(*(names for own in self.optional.values() for names in own))
        return every.difference(*(own[int(values[index])] for index, own in self.optional.items()))


def _outside_choices(shape: Density) -> Iterator[Argument]:
    """Yield the parts of a shape, but neither its choices nor what only they hold."""
    return shape.walk({id(part) for part in shape.walk() if isinstance(part, Choice)})
