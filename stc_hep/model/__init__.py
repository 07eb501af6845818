"""Models, and the builder that makes them from histograms and uncertainties.

Start with `_builder.py`, which has a method for each kind of uncertainty. `_normalisation.py` holds
those uncertainties until all processes are known. `_assembly.py` turns what the builder collected
into the `Model` of `_model.py`, after the checks of `_checks.py`, and `_mc_stats.py` adds the
parameters for finite MC samples. `_custom.py` wraps a user's own likelihood, and
`_marginal_model.py` integrates nuisance parameters out. `_base.py` has what all models share. It
also has `likelihood_of` and `spec_of`, through which the layers above see inside a model.

The subfolders hold what a model is made of: its histograms in `templates`, its description in
`spec`, and the likelihood that `engine` and `marginal` compile from that description.

Where shapes are functions, `_functions.py` ties them to a channel's observables, and `_unbinned.py`
converts between events and bins. Their mathematics is in the folder `shapes`. `_draft.py` holds the
parts of a model until it is built.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
