"""Recording what the bins stand for after a histogram is cut, rebinned, projected or unrolled.

The bins of a channel's templates are later matched by these edges and labels.
"""

from dataclasses import replace
from itertools import pairwise, product

from stc_hep.common import Array
from stc_hep.model.templates import Axis, Template


def cut_axis(
    axis: Axis, marks: Array, edges: Array | None, filled: Array, *, is_summed: bool
) -> Axis:
    """Return the new axis, whose bins run from each old bin index in ``marks`` to the next.

    ``filled`` says which old bins have events. Both it and ``marks`` count the underflow and
    overflow bins too. ``is_summed`` marks an axis that is summed over and not kept.
    """
    inner = range(axis.flow[0], axis.flow[0] + axis.size)
    groups = [[i for i in range(*ends) if i in inner] for ends in pairwise(marks)]
    is_whole = sum(map(len, groups)) == len(inner)
    old = ("",) * axis.flow[0] + (axis.bin_labels or ())
    if is_summed:
        chosen = None if is_whole or not axis.bin_labels else tuple(old[i] for i in groups[0])
        return replace(axis, bin_labels=chosen, is_summed=True)
    is_unmerged = is_whole and all(len(group) <= 1 for group in groups)
    new = replace(axis, edges=edges, flow=(False, False), grows=axis.grows and is_unmerged)
    if not axis.bin_labels:
        return replace(new, grows=new.grows and all(groups))
    labels, is_folded = [], axis.is_folded
    for group, (start, stop) in zip(groups, pairwise(marks), strict=True):
        outside = "(underflow)" if start == 0 else "(overflow)"
        labels.append(" + ".join(sorted(old[i] for i in group if old[i])) if group else outside)
        is_folded |= bool(group) and any(filled[i] for i in range(start, stop) if i not in inner)
    return replace(new, categories=None, bin_labels=tuple(labels), is_folded=is_folded)


def flat_axis(template: Template) -> Axis:
    """Return the single axis of a template. If it is unrolled, labels say what each bin was."""
    kept = [axis for axis in template.axes if not axis.is_summed]
    if len(kept) == 1:
        return replace(kept[0], label=template.label, edges=template.edges, flow=(False, False))
    cells = (", ".join(sorted(cell)) for cell in product(*map(_bin_names, kept)))
    labels = tuple(cells) if kept else None
    return Axis("", template.label, template.edges, bin_labels=labels, labels_optional=True)


def _bin_names(axis: Axis) -> list[str]:
    ranges = () if axis.edges is None else pairwise(axis.edges)
    texts = axis.bin_labels or [f"{low:.6g} to {high:.6g}" for low, high in ranges]
    return [f"{axis.own_name or axis.label} {text}" for text in texts]
