"""``-M GenerateOnly``, which makes the datasets of ``-t`` and analyses nothing."""

from stc_hep.cli.combine.job import Job, Method, Rows, datasets, pseudo_data, run_job
from stc_hep.common import warn


def _generate(job: Job) -> Rows:
    if not job.args.saveToys:
        warn("-M GenerateOnly keeps nothing without --saveToys.")
    if job.args.toys:
        pseudo_data(job)
    else:
        list(datasets(job))
    return []


GENERATE_ONLY = Method(
    lambda _add: None,
    lambda args: run_job(args, _generate),
    idle=lambda *_: [(True, "cl", "with -M GenerateOnly")],
)
