"""The flags that the commands of ``stc`` share.

`_model_arguments.py` says which model, `_options.py` which method, and `_output.py` where the
result goes. `_values.py` reads the numbers that flags take.
"""

from ._model_arguments import add_model_arguments, flags_in_use, model_path, read_model, split_names
from ._options import (
    add_bayesian,
    add_command,
    add_level,
    add_parallel,
    add_toys,
    bayesian_from,
    client_from,
    method_from,
    model_from,
)
from ._output import check_outputs, plain_data, report, save_plot
from ._values import count, fraction, number, numbers
