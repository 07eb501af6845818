"""The flags that the commands of ``stc`` share.

`_model_arguments.py` says which model, `_options.py` which method, `_output.py` where the result
goes, and `_plots.py` how it is drawn. `_values.py` reads the numbers that flags take.
"""

from ._model_arguments import add_model_arguments, flags_in_use, model_path, read_model, split_names
from ._options import (
    add_bayesian,
    add_command,
    add_groups,
    add_level,
    add_model_command,
    add_parallel,
    add_toys,
    bayesian_from,
    client_from,
    groups_from,
    method_from,
    model_from,
)
from ._output import check_outputs, plain_data, report
from ._plots import (
    add_cross_sections,
    add_label,
    add_stack_flags,
    label_from,
    plot_options,
    save_plot,
)
from ._values import count, fraction, number, numbers
