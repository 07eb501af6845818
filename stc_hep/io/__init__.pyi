from ._formats import Format as Format
from ._formats import format_of as format_of
from ._formats import own_format as own_format
from ._inspection import inspect_datasets as inspect_datasets
from ._inspection import inspect_model as inspect_model
from ._inspection import inspect_root as inspect_root
from ._inspection import inspect_toys as inspect_toys
