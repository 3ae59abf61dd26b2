"""The kernel path: a linear path plus one radial unit per run, solved exactly.

    k(z, z') = z M z' + amplitude / sqrt(1 + |z - z'|_M^2 / length^2) + constant

Being exact, it gives the prediction without any one realization's runs at no further cost.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special

from ..arrays import Floats, Ints
from .backend import Tensor, graph, tf
from .expansion import principal_axes

_CONSTANT = 10.0
_LOG_BOUNDS = [(-12.0, 3.0), (-3.0, 3.0), (-17.0, 0.0)]
"""Of amplitude, length and nugget. Without the linear path, predictions far from the runs would
return to the runs' mean, which fits the data; the cap on the amplitude keeps it in play."""
_LOG_WEIGHT_SD = 3.0
_STRAY_RATIO = 5.0


@dataclass(frozen=True)
class Kernel:
    amplitude: float = 3.0
    length: float = 2.0
    nugget: float = 1e-3

    def __call__(self, inner: Floats, left: Floats, right: Floats) -> Floats:
        """From inner products, and the squared lengths of their left and right vectors."""
        return inner + self.amplitude * _radial(inner, left, right, self.length) + _CONSTANT

    def inverse(self, gram: Floats, slack: Floats | float = 0.0) -> Floats:
        return self.inverse_and_log_determinant(gram, slack)[0]

    def inverse_and_log_determinant(
        self, gram: Floats, slack: Floats | float = 0.0
    ) -> tuple[Floats, float]:
        matrix = self(gram, gram.diagonal(), gram.diagonal())
        # Rounding errors grow with the matrix; the floor keeps it positive definite.
        matrix[np.diag_indices_from(matrix)] += max(self.nugget, 1e-13 * matrix.trace()) + slack
        root = np.linalg.cholesky(matrix)
        lower = scipy.linalg.lapack.dpotri(root, lower=True)[0]
        return lower + np.tril(lower, -1).T, 2 * float(np.log(root.diagonal()).sum())


@dataclass(frozen=True)
class Tuning:
    kernel: Kernel
    weights: Floats
    """Each Gram matrix's share of the metric."""
    freedom: Floats
    """The signal that each Gram matrix is expected to carry, up to a common factor."""
    cost: float


def tune(grams: Floats, outputs: Floats, kernel: Kernel, weights: Floats) -> Tuning:
    """Maximizes the marginal likelihood of the leading output terms, whatever their covariance,
    starting from `kernel` and `weights`."""
    count = len(outputs)
    centred = outputs - outputs.mean(axis=0)
    size, axes = principal_axes(centred)
    terms = min(20, max(count // 5, 1), int(np.sum(size > 1e-4 * size.max(initial=0.0))))
    if terms == 0:
        return Tuning(kernel, weights, weights, 0.0)
    targets = centred @ axes[:terms].T / size[:terms]
    flat = grams.reshape(len(grams), -1)

    def unpack(x: Floats) -> tuple[Kernel, Floats, Floats]:
        shares = scipy.special.softmax(x[3:])
        return Kernel(*map(float, np.exp(x[:3]))), shares, (shares @ flat).reshape(count, count)

    def cost(x: Floats) -> tuple[float, Floats]:
        trial, shares, gram = unpack(x)
        inverse, log_determinant = trial.inverse_and_log_determinant(gram)
        solved = inverse @ targets
        scatter = targets.T @ solved
        value = log_determinant + count / terms * np.linalg.slogdet(scatter)[1]
        by_matrix = inverse - count / terms * solved @ np.linalg.solve(scatter, solved.T)
        radial = _radial(gram, gram.diagonal(), gram.diagonal(), trial.length)
        cubed = by_matrix * radial * radial * radial * trial.amplitude
        by_amplitude = trial.amplitude * np.vdot(by_matrix, radial)
        by_gram = by_matrix + (cubed - np.diag(cubed.sum(axis=1))) / trial.length**2
        by_share = flat @ by_gram.ravel()
        spread = (x[3:] - x[3:].mean()) / (_LOG_WEIGHT_SD**2 * terms)
        slope = np.r_[
            by_amplitude,
            by_amplitude - cubed.sum(),
            trial.nugget * by_matrix.trace(),
            shares * (by_share - shares @ by_share) + 2 * spread,
        ]
        return (value + spread @ x[3:]) / count, slope / count

    # A start at a bound, where the slope vanishes, could never leave it.
    start = np.log([max(kernel.amplitude, 1e-2), kernel.length, max(kernel.nugget, 1e-5)])
    best = scipy.optimize.minimize(
        cost,
        np.r_[start, np.log(weights)],
        jac=True,
        method="L-BFGS-B",
        bounds=_LOG_BOUNDS + [(-20.0, 20.0)] * len(weights),
        options={"maxfun": 12 if len(weights) == 1 else 30, "ftol": 1e-4},
    )
    kernel, weights, gram = unpack(best.x)
    return Tuning(kernel, weights, weights * (flat @ kernel.inverse(gram).ravel()), float(best.fun))


def slack_for_strays(inverse: Floats, signals: Floats) -> Floats:
    """Extra variance for runs that no smooth fit can follow, such as one in which a well fell dry,
    so that they do not bend the fit elsewhere. `signals` is in units of the noise."""
    precision = inverse.diagonal()
    errors = np.sqrt(np.sum((inverse @ signals) ** 2, axis=1)) / precision
    surprise = errors * np.sqrt(precision)
    excess = surprise / max(_STRAY_RATIO * np.median(surprise), 1e-300)
    return np.where((excess > 1) & (errors > _STRAY_RATIO), 4 * (excess**2 - 1) / precision, 0.0)


def held_out_errors(inverse: Floats, coefficients: Floats, lineage: Ints) -> Floats:
    """Each run's error when all runs of its lineage are left out of the fit."""
    errors = coefficients / inverse.diagonal()[:, None]
    numbers, counts = np.unique(lineage, return_counts=True)
    for number in numbers[counts > 1]:
        rows = np.flatnonzero(lineage == number)
        errors[rows] = np.linalg.solve(inverse[np.ix_(rows, rows)], coefficients[rows])
    return errors


@graph(2, 3, 2, 1, 2, 2, 2, 1, 1)
def linearize(
    move: Tensor,
    coefficients: Tensor,
    start_by_run: Tensor,
    start_square: Tensor,
    start_by_direction: Tensor,
    run_by_direction: Tensor,
    direction_by_direction: Tensor,
    run_square: Tensor,
    shape: Tensor,
) -> tuple[Tensor, Tensor]:
    """Values and Jacobians after each member's move. `a_by_b` holds inner products under M;
    `coefficients` is (members, outputs, runs) and `shape` is amplitude and length."""
    inner = start_by_run + tf.matmul(move, run_by_direction, transpose_b=True)
    here_by_direction = start_by_direction + move @ direction_by_direction
    square = start_square + tf.reduce_sum(move * (start_by_direction + here_by_direction), axis=1)
    distance = tf.nn.relu(square[:, None] + run_square - 2 * inner)
    radial = tf.math.rsqrt(1 + distance / shape[1] ** 2)
    values = tf.linalg.matvec(coefficients, inner + shape[0] * radial + _CONSTANT)
    pull = shape[0] * radial * radial * radial / shape[1] ** 2
    jacobian = tf.tensordot(coefficients * (1 + pull)[:, None], run_by_direction, 1)
    jacobian -= tf.linalg.matvec(coefficients, pull)[..., None] * here_by_direction[:, None]
    return values, jacobian


def _radial(inner: Floats, left: Floats, right: Floats, length: float) -> Floats:
    return 1 / np.sqrt(1 + (left[:, None] + right - 2 * inner).clip(0) / length**2)
