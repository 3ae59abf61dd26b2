"""The guide that a flow model gives."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ...arrays import Floats, Ints, Mask
from .adjoint import adjoint_slopes
from .flow_model import FlowModel
from .flow_solver import FlowRun


@dataclass(frozen=True)
class FlowGuide:
    model: FlowModel
    readout: csr_array
    """(outputs, steps * size of the state): each output as a sum of heads and flows."""

    @property
    def known(self) -> Mask:
        return np.diff(self.readout.indptr) > 0

    def outputs(self, values: Floats) -> Floats:
        return self.readout @ FlowRun(self.model, values).states.ravel()

    def slopes(self, values: Floats, weights: Floats) -> Floats:
        return adjoint_slopes(FlowRun(self.model, values), self.readout, weights)

    def take(self, columns: Ints) -> "FlowGuide":
        """Ends at the last step that they need."""
        readout, size = self.readout[columns], self.model.size
        steps = int(readout.indices.max(initial=0)) // size + 1
        return FlowGuide(self.model.until(steps), readout[:, : steps * size])
