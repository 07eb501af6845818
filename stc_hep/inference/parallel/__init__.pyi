from ._executors import executor as executor
from ._progress import progress_bar as progress_bar
from ._progress import with_progress as with_progress
from ._threads import single_threaded as single_threaded
