"""The rows of ``-M MultiDimFit``, with the branches that its ``--save...`` flags ask for."""

from collections.abc import Mapping, Sequence

from stc_hep.cli.combine.job import Job, Row, nuisances, split, values_at
from stc_hep.common import select
from stc_hep.formulas import chi_square_tail
from stc_hep.model import Model, spec_of
from stc_hep.model.spec import DISCRETE


class Branches:
    """Makes the row of the best fit, and then those of other points.

    Attributes:
        freedom: The degrees of freedom of a point's quantile. As in Combine, the other floating
            parameters of interest count.
        specified: The parameters that are stored besides those that are scanned.
    """

    def __init__(self, job: Job, model: Model, inactive: Sequence[str], freedom: int) -> None:
        args, spec = job.args, spec_of(model)
        self._model, self._saves_nll, self.freedom = model, args.saveNLL, freedom
        listed = [name for entry in split(args.saveSpecifiedNuis) for name in _named(job, entry)]
        self.specified = [n for n in dict.fromkeys((*listed, *inactive)) if n not in model.pois]
        known = [*spec.parameters, *(formula.name for formula in spec.formulas)]
        functions = select(split(args.saveSpecifiedFunc), known, "name in --saveSpecifiedFunc")
        discrete = [name for name, p in spec.parameters.items() if p.kind == DISCRETE]
        self._indices = select(split(args.saveSpecifiedIndex), discrete, "discrete parameter")
        self._names = list(
            dict.fromkeys((*model.pois, *self.specified, *functions, *self._indices))
        )
        self._nll: dict[str, float] = {}
        self._best = 0.0

    def best(self, values: Mapping[str, float], nll: float) -> Row:
        """Return the row of the best fit, from which ``deltaNLL`` is measured."""
        if self._saves_nll:
            start = self._model.nll()
            start = start if abs(start) < 1e9 else nll
            self._nll = {"nll": nll - start, "nll0": start}
        self._best = nll
        return self.point(values, nll, -1.0)

    def point(self, values: Mapping[str, float], nll: float, quantile: float | None = None) -> Row:
        """Return the row of a point. Its quantile is by default the p-value of its rise.

        As in Combine, a row with a given quantile has 0 as its ``deltaNLL``.
        """
        rise = nll - self._best if quantile is None else 0.0
        if quantile is None:
            quantile = chi_square_tail(self.freedom, 2 * max(rise, 0.0))
        found = dict(zip(self._names, values_at(self._model, values, self._names), strict=True))
        found |= {name: round(found[name]) for name in self._indices}
        extra = {**self._nll, **found, "deltaNLL": rise}
        return Row(found[self._model.poi], quantile, extra=extra, values=values)


def _named(job: Job, entry: str) -> Sequence[str]:
    """Return the parameters of one entry of ``--saveSpecifiedNuis``."""
    model = job.model
    if entry == "all":
        return [name for name in nuisances(model) if name not in model.frozen]
    if entry in model.groups:
        return model.groups[entry]
    return select(entry, spec_of(model).parameters, "parameter in --saveSpecifiedNuis")
