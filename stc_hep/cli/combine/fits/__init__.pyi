from ._compatibility import CHANNEL_COMPATIBILITY as CHANNEL_COMPATIBILITY
from ._fit_diagnostics import FIT_DIAGNOSTICS as FIT_DIAGNOSTICS
from ._generate import GENERATE_ONLY as GENERATE_ONLY
from ._goodness import GOODNESS_OF_FIT as GOODNESS_OF_FIT
from ._impacts import IMPACTS as IMPACTS
from ._multi_dim_fit import MULTI_DIM_FIT as MULTI_DIM_FIT
