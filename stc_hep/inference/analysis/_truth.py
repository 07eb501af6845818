"""The true parameter values of Asimov and toy datasets, and what those datasets hold.

*Pre-fit* datasets do not depend on the data. Their counts are those at the start values, and their
global observables are the model's own, whatever dataset the model holds at the time.

*Post-fit* datasets have the nuisance parameters at the values of a fit to the data. The global
observables of the free parameters follow that fit, and those of frozen ones stay as they are.

In both, the first parameter of interest is at the injected value. Any others are at their start
values, unless the datasets serve a test of the first, which treats them as nuisance parameters.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stc_hep.common import Array
from stc_hep.fitting import BestFit, Objective
from stc_hep.model import BaseModel, blinded, likelihood_of
from stc_hep.model.engine import Dataset, ToyKind


@dataclass(frozen=True, eq=False)
class Truth:
    """A model, and the true parameter vector ``theta`` at which its pseudo-data are generated."""

    model: BaseModel
    theta: Array
    is_fitted: bool

    @classmethod
    def prefit(cls, model: BaseModel, mu: float | None) -> Self:
        """Return the truth at the start values, with the signal strength at ``mu`` if given."""
        model = blinded(model)
        theta = likelihood_of(model).start.copy()
        theta[0] = theta[0] if mu is None else mu
        return cls(model, theta, is_fitted=False)

    @classmethod
    def postfit(cls, model: BaseModel, data: Dataset, mu: float) -> Self:
        """Return the truth from a fit to ``data`` with the signal strength fixed at ``mu``.

        Any further parameters of interest are fixed at their start values.
        """
        likelihood, start = likelihood_of(model), likelihood_of(model).start.copy()
        start[0] = mu
        held = {at: (start[at], start[at]) for at in map(likelihood.index.__getitem__, model.pois)}
        best = BestFit(Objective(likelihood, held), data, start).minimum
        return cls(model, best.theta, is_fitted=True)

    @property
    def label(self) -> str:
        """Return the name that results give to the Asimov dataset."""
        stage = "post-fit" if self.is_fitted else "pre-fit"
        return f"{stage} Asimov, {self.model.poi} = {self.theta[0]:g}"

    def asimov(self) -> Dataset:
        """Return the Asimov dataset, in which every count equals its expectation."""
        return likelihood_of(self.model).asimov(self.theta, refit_observables=self.is_fitted)

    def typical(self, kind: ToyKind) -> Dataset:
        """Return the Asimov dataset around which toys of this kind scatter."""
        return likelihood_of(self.model).asimov(self.theta, refit_observables=kind == "frequentist")

    def toy(self, rng: np.random.Generator, kind: ToyKind) -> Dataset:
        """Draw one toy dataset."""
        return likelihood_of(self.model).draw(self.theta, 1, rng, kind)
