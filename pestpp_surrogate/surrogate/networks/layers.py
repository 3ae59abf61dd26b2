"""An ensemble of networks from xi to eta, and the loss that each member minimizes.

Each member is two SiLU layers beside a linear path. Its randomized loss (eq. 16) is

    sum_i |NN(xi_i; theta) - eta_i - alpha_i|^2 / sigma_eta^2  +  |theta - beta|^2 / sigma_theta^2

With alpha = beta = 0 this is the plain loss (eq. 2) of a deep ensemble. Layers are divided by the
root of their width and inputs have unit mean square length, so one sigma_theta suits every weight.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from ...arrays import Floats, Mask


@dataclass(frozen=True)
class TrainingLoss:
    """What each member minimizes; the first axis of every array is the member."""

    rows: Mask
    """(members, runs): the runs that a member trains on."""
    error_variance: Floats
    """(members, outputs): sigma_eta^2."""
    weight_variance: Floats
    """(members,): sigma_theta^2."""
    randomized: Mask
    """(members,): whether alpha and beta are drawn, or zero."""


@dataclass(frozen=True)
class Networks:
    """Weights, each (members, inputs + 1, outputs): the last row is the bias."""

    first: Floats
    second: Floats
    last: Floats
    """Reads the second hidden layer, then the inputs themselves."""

    def __len__(self) -> int:
        return len(self.first)

    @property
    def layers(self) -> list[Floats]:
        return [self.first, self.second, self.last]

    def take(self, members: np.ndarray | slice) -> "Networks":
        return Networks(*(layer[members] for layer in self.layers))

    def hidden(self, inputs: Floats) -> Floats:
        """Every member's second hidden layer for every row of inputs: (members, rows, width)."""
        root = np.sqrt(self.second.shape[2])
        return _silu(_affine(_silu(_affine(inputs, self.first)) / root, self.second)) / root

    def predict(self, inputs: Floats) -> Floats:
        """Every member's outputs for every row of inputs: (members, rows, outputs)."""
        members = (self.take(slice(m, m + 1)) for m in range(len(self)))
        return np.array(
            [_affine(np.c_[one.hidden(inputs)[0], inputs], one.last)[0] for one in members]
        )

    def linearize_hidden(self, inputs: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """For member i at row i of `inputs`: its hidden layer times its `weights`, which are
        (members, outputs, width), and the slopes of that: (members, outputs, inputs)."""
        root = np.sqrt(self.second.shape[2])
        into_first = _affine(inputs[:, None], self.first)
        into_second = _affine(_silu(into_first) / root, self.second)
        back = weights * _silu_slope(into_second) / root
        back = back @ self.second[:, :-1].mT * _silu_slope(into_first) / root
        return np.matvec(weights, _silu(into_second)[:, 0] / root), back @ self.first[:, :-1].mT

    def linearize(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Member i's outputs at row i of `inputs`, and their slopes: (members, outputs, inputs)."""
        width = self.second.shape[2]
        outputs, slopes = self.linearize_hidden(inputs, self.last[:, :width].mT)
        linear = self.last[:, width:]
        return outputs + _affine(inputs[:, None], linear)[:, 0], slopes + linear[:, :-1].mT


def _affine(x: Floats, layer: Floats) -> Floats:
    return x @ layer[:, :-1] + layer[:, -1:]


def _silu(x: Floats) -> Floats:
    return x * expit(x)


def _silu_slope(x: Floats) -> Floats:
    gate = expit(x)
    return gate * (1 + x * (1 - gate))
