"""The guide that a Jacobian matrix gives."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ...arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class JacobianGuide:
    matrix: scipy.sparse.csr_array
    """(outputs, parameters)."""

    @property
    def known(self) -> Mask:
        return np.diff(self.matrix.indptr) > 0

    def outputs(self, values: Floats) -> Floats:
        return self.matrix @ values

    def slopes(self, values: Floats, weights: Floats) -> Floats:
        return weights @ self.matrix

    def take(self, columns: Ints) -> "JacobianGuide":
        return JacobianGuide(self.matrix[columns])
