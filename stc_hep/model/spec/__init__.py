"""The description of a model, as plain immutable data.

Start with `_spec.py`, which defines channels, samples, parameters, and the modifiers that act on
samples. `_constraints.py` has one class for each kind of constraint term, and `_systematics.py`
makes the nuisance parameter for each kind of uncertainty. `_sampling.py` draws Poisson counts, and
`_digest.py` computes the hash of a description. `_events.py` has the observables and the unbinned
data of channels whose shapes are functions, and `_usage.py` finds the parameters behind those
shapes. `_masks.py` takes channels out of the likelihood, and `_physics.py` scales processes by
formulas of several parameters of interest.
"""

from ._constraints import (
    Constraint,
    DoubleFermi,
    Gamma,
    Gaussian,
    Poisson,
    SplitGaussian,
    poisson_deviance,
)
from ._digest import digest_of
from ._events import Domain, Events
from ._masks import masking, unmasked, used_by, without_masked_data
from ._physics import Physics, with_physics
from ._sampling import draw_poisson
from ._spec import (
    DISCRETE,
    FLAT_KINDS,
    MC_STATS,
    Channel,
    Convention,
    Curve,
    Factor,
    Formula,
    Linear,
    LogNormal,
    Mask,
    McStats,
    McTerm,
    Parameter,
    Sample,
    Shape,
    Spec,
    Tabulated,
    variations_of,
)
from ._systematics import (
    GAUSSIAN_RANGE,
    SHAPE_RANGE,
    control_count,
    linear_bounds,
    quantile_curve,
    unit_gaussian,
)
from ._usage import Usage
