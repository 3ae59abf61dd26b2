"""Names the parameters that the data press against a bound."""

import numpy as np

from ..arrays import Floats, in_parts
from ..case.case import Case
from ..errors import some

_NEAR = 0.15
"""In prior sd: about 4% of the range, for a prior from the bounds."""


def bound_notes(case: Case, values: Floats) -> list[str]:
    """A parameter sits on a bound if most realizations are near it, and it is the bound that stops
    them: they lie closer to it than twice their own sd."""
    space = case.prior.space
    prior, names, listed = space.latent, space.parameters.names[space.columns], []
    for part in in_parts(prior.adjustable, 10_000):
        columns = np.arange(prior.adjustable)[part]
        middle, sd = np.median(values[:, columns], axis=0), values[:, columns].std(axis=0)
        reach = np.minimum(_NEAR * prior.sd[columns], 2 * sd + 1e-4 * prior.sd[columns])
        for side, bounds in (("lower", prior.lower), ("upper", prior.upper)):
            is_on = np.abs(middle - bounds[columns]) < reach
            listed += [f"{name} ({side})" for name in names[columns[is_on]]]
    return [
        f"These parameters sit on a bound in most realizations: {some(listed, 12)}. Either the "
        "bound is too tight, or the parameter makes up for something that the model lacks."
    ] * bool(listed)
