"""Tells the zeros that pestpp-ies wrote in place of outputs from those that the model wrote.

From a restart file it reads the weighted outputs only, and sets the others to 0. Those zeros fill
iteration 0, and stay in later iterations for each realization whose step is refused.
"""

import numpy as np

from ..arrays import Floats, Mask


def unsimulated(outputs: Floats, is_first: Mask, weighted: Mask) -> Mask:
    """Marks such zeros among the runs of one job.

    Args:
        outputs: A row for each run.
        is_first: The rows with which the job began, and which it may not have run itself.
        weighted: By today's weights, which need not be those of that job.
    """
    is_zero = outputs == 0
    has_value = ~is_zero & ~np.isnan(outputs)
    is_blank = ~has_value[:, ~weighted].any(axis=1)
    wrong = np.zeros(outputs.shape, bool)
    if is_first.sum() > 1:
        is_empty, later = ~has_value[is_first].any(axis=0), has_value[~is_first]
        if len(later):
            # Whatever the weights were then, an output cannot be 0 before and never after.
            wrong[is_first] = is_empty & later.all(axis=0)
        # Only if all later runs are blank too has the model itself been seen to write nothing.
        if is_blank[is_first].all() and not (len(later) and is_blank.all()):
            wrong[is_first] |= ~weighted
    if 0 < is_blank.sum() < len(outputs) - 1:
        # A concentration may well be 0 in some runs, but not a head that is near 50 in the others.
        others = outputs[np.ix_(~is_blank, ~weighted)]
        if (np.abs(others).min(axis=0) > np.ptp(others, axis=0)).any():
            wrong[is_blank] |= ~weighted
    return wrong & is_zero
