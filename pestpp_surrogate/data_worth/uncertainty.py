"""Joins the response, the model's error and the noise into what the update needs."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..arrays import Floats, Ints, in_parts
from ..forecasts.error import Measured, learn_forecast_error
from ..forecasts.related_data import RelatedData
from ..inverse.error.model_error import ModelError
from ..inverse.error.residual_distribution import ErrorCovariance
from ..inverse.problem import Data, Measurements
from ..prior.latent import LatentPrior
from ..surrogate.guide import Guide
from ..surrogate.training import Runs
from .response import Response, refit, response_of
from .update import Conditioned, Joint

_LEAST_WHITE = 1e-6
"""Of correlated noise, so that a singular correlation can be used."""


@dataclass(frozen=True)
class Matched:
    """What a finished job knows. The runs hold all outputs, in the model's units."""

    prior: LatentPrior
    runs: Runs
    data: Data
    measurements: Measurements
    error: ModelError
    related: RelatedData
    guide: Guide | None = None

    @property
    def counted(self) -> Ints:
        """Positions among the weighted outputs. What an inequality tells depends on its value."""
        return np.setdiff1d(np.flatnonzero(self.data.is_equality), self.error.absent)

    @property
    def measured(self) -> Ints:
        return self.data.weighted[self.counted]


class Uncertainty:
    """Of the `forecasts`. `noise_sd` is that of each output that could be measured; else NaN."""

    def __init__(self, matched: Matched, forecasts: Ints, noise_sd: Floats, seed: int) -> None:
        direct, data = matched.measurements, matched.data
        noise_sd = noise_sd.copy()
        noise_sd[matched.measured] = data.error_sd[matched.measured]
        self._columns = np.union1d(np.flatnonzero(np.isfinite(noise_sd)), forecasts)
        self._forecasts = self.rows(forecasts)
        self._response = response = _refitted(matched, self._columns, forecasts, noise_sd, seed)

        outputs = np.arange(len(response.beyond)) < len(self._columns)
        signal = _model_error(matched).take(self._columns).among(outputs, 0.0)
        signal += ErrorCovariance.independent(response.beyond)
        noise = _noise(matched, noise_sd).take(self._columns).among(outputs)
        noise.white[~outputs] = direct.sd**2
        signal = _with_own_patterns(signal, self._forecasts)
        errors = signal + noise
        patterns = signal.patterns[self._forecasts]
        patterns.resize((len(forecasts), errors.patterns.shape[1]))
        covariance = response.explained.covariance + response.unexplored
        joint = Joint(
            response.loadings, errors, response.loadings[self._forecasts], patterns, covariance
        )
        rows = np.r_[self.rows(matched.measured), np.flatnonzero(~outputs)]
        self.today = Conditioned(joint, rows)

    @property
    def unexplained(self) -> Floats:
        """The share of each forecast's variance near the posterior that is not linear."""
        return self._response.unexplained[self._forecasts]

    def rows(self, columns: Ints) -> Ints:
        """Of these outputs, in the update."""
        return np.searchsorted(self._columns, columns)

    def knowing(self, parameters: Ints) -> tuple[Floats, bool]:
        """The variances, and whether the prior's correlations were followed in full. What no slope
        explains comes from the parameters too, so it shrinks as the explained part does."""
        response, whole = self._response, self._response.explained.covariance
        left, is_exact = response.explained.knowing(parameters)
        kept = np.sqrt((left.diagonal() / whole.diagonal().clip(1e-300)).clip(0, 1))
        variance = self.today.variance_under(left + response.unexplored * np.outer(kept, kept))
        loadings = self.today.joint.forecast_loadings
        then, now = (np.sum(loadings @ part * loadings, axis=1) for part in (left, whole))
        variance -= response.beyond[self._forecasts] * (1 - then / now.clip(1e-300)).clip(0, 1)
        return variance.clip(0, self.today.variance), is_exact

    def knowing_each(self, parameters: Ints, most: int) -> tuple[Ints, Floats]:
        """The `most` of these parameters that matter most to any forecast, and the variances if
        each alone were known: (those parameters, forecasts)."""
        explained, today = self._response.explained, self.today
        cross, variance = explained.with_parameters(), explained.prior.covariance.column_sd() ** 2

        def variances(columns: Ints) -> Floats:
            return today.knowing_each(cross[:, columns].astype(float), variance[columns])

        if len(parameters) > most:
            least = [
                (variances(parameters[part]) / today.variance.clip(1e-300)).min(
                    axis=1, where=today.variance > 0, initial=1.0
                )
                for part in in_parts(len(parameters), 1000)
            ]
            parameters = np.sort(
                parameters[np.argsort(np.concatenate(least), kind="stable")[:most]]
            )
        return parameters, variances(parameters)


def _refitted(
    matched: Matched, columns: Ints, forecasts: Ints, noise_sd: Floats, seed: int
) -> Response:
    """An output is resolved as far as its noise warrants, and a forecast as its spread does."""
    runs, data = matched.runs, matched.data
    recent = runs.outputs[runs.recent]
    observed, resolution = np.median(recent, axis=0), noise_sd.copy()
    observed[matched.measured] = data.observed[matched.measured]
    spread = recent[:, forecasts].std(axis=0)
    varies = spread > 1e-12 * np.abs(observed[forecasts])
    resolution[forecasts] = np.fmin(noise_sd[forecasts], np.where(varies, spread, 1.0))
    known = replace(data.outputs(columns), observed=observed[columns], noise_sd=resolution[columns])
    runs, guide = replace(runs, outputs=runs.outputs[:, columns]), matched.guide
    surrogate = refit(matched.prior, runs, known, seed, guide and guide.take(columns))
    return response_of(matched.prior, surrogate, matched.measurements.columns)


def _model_error(matched: Matched) -> ErrorCovariance:
    """Of all outputs, in the model's units; learned as that of the forecast ensemble is."""
    data, error, at = matched.data, matched.error, matched.measured
    stated = data.model_error_variance * matched.related.has_error
    stated[at] = 0.0  # There it is part of the noise.
    found = ErrorCovariance.independent(stated)
    if not error.share:
        return found
    noise = error.noise(len(data.weighted)).take(matched.counted)
    priority = np.broadcast_to(data.priority, len(data.sd))[at]
    learned = learn_forecast_error(
        matched.runs.outputs[matched.runs.recent],
        Measured(at, data.observed[at], data.error_sd[at], noise, priority),
        matched.related,
        error.share,
    )
    return found + learned.learned * learned.scale.slope(learned.simulated) ** -2.0


def _noise(matched: Matched, sd: Floats) -> ErrorCovariance:
    """Of all outputs, with the variance of the outliers."""
    data = matched.data
    is_data = np.isin(np.arange(len(sd)), matched.measured)
    noise = matched.error.noise(len(data.weighted)).take(matched.counted).among(is_data)
    for columns, correlation in data.correlated:
        at, kept = columns[is_data[columns]], is_data[columns]
        if len(at) > 1:
            stated = data.sd[at] / sd[at]
            shared = correlation[np.ix_(kept, kept)] * np.outer(stated, stated)
            size, axes = np.linalg.eigh(shared + np.diag(1 - stated**2))
            white = max(size[0], _LEAST_WHITE)
            patterns = scipy.sparse.csr_array(axes * np.sqrt((size - white).clip(0)))
            placing = scipy.sparse.eye_array(len(sd), format="csc")[:, at]
            less = np.zeros(len(sd))
            less[at] = white - 1
            noise += ErrorCovariance(less, scipy.sparse.csr_array(placing @ patterns))
    return noise * np.nan_to_num(sd, nan=1.0) ** 2


def _with_own_patterns(signal: ErrorCovariance, rows: Ints) -> ErrorCovariance:
    """The white part of these rows becomes a pattern each, so that a forecast shares it with a
    measurement of that very output."""
    white, count = signal.white.copy(), len(rows)
    own = scipy.sparse.csr_array(
        (np.sqrt(white[rows]), (rows, np.arange(count))), (len(white), count)
    )
    white[rows] = 0.0
    return ErrorCovariance(white, scipy.sparse.hstack([signal.patterns, own], "csr"))
