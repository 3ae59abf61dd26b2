"""A guide gives outputs and their slopes cheaply. It need not be right: the surrogate learns what
it misses (terms.py). A new guide is a class with the methods of `Guide`."""

from typing import Protocol

from ...arrays import Floats, Ints, Mask


class Guide(Protocol):
    """Parameter values are transformed as the control file says."""

    @property
    def known(self) -> Mask:
        """(outputs,): those that it gives. The others are zero."""

    def outputs(self, values: Floats) -> Floats:
        """From (parameters,) to (outputs,), up to a factor and a level for each output."""

    def slopes(self, values: Floats, weights: Floats) -> Floats:
        """Of sums of the outputs with these `weights`, (sums, outputs): (sums, parameters)."""

    def take(self, columns: Ints) -> "Guide":
        """Of these outputs alone."""
