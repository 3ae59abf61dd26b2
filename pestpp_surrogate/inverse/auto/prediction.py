"""What the prior predicts of the data, by way of the surrogate linearized at the recent runs."""

from dataclasses import replace

import numpy as np
import scipy.stats

from ...arrays import Floats, Ints, evenly
from ...prior.expansion import principal_axes
from ...surrogate.blend import Surrogate
from ..model_error import ModelError, Prediction, blocks_of, learn_model_error
from ..problem import Problem

_MOST_RUNS = 100
"""Recent runs that give the curvature; each is a column of E."""
_FEWEST_PRIOR_RUNS, _PRIOR_SHARE = 20, 6
"""The oldest runs are taken for the prior's: a sixth, as the plan has it, and at least 20."""


def model_error_of(problem: Problem, surrogate: Surrogate) -> ModelError:
    layout = problem.data.layout.take(problem.data.weighted)
    return learn_model_error(predict_data(problem, surrogate), layout, noise_blocks(problem))


def noise_blocks(problem: Problem) -> list[tuple[Ints, Floats]]:
    """Blocks of the observations that are no inequalities, with the correlation of their noise."""
    data, weighted = problem.data, problem.data.weighted
    likelihood = data.likelihood(data.observed[None], np.zeros((1, len(weighted))))
    equalities = np.flatnonzero(np.isnan(data.lower[weighted]) & np.isnan(data.upper[weighted]))
    blocks = blocks_of(data.layout.take(weighted), equalities)
    return [(rows, likelihood.correlation(rows)) for rows in blocks]


def predict_data(problem: Problem, surrogate: Surrogate) -> Prediction:
    """With J the mean slope of the outputs y at the recent runs x,

        y(x) = mean(y) + J (x - mean(x)) + curvature + the surrogate's error.

    Under the prior, J x has the mean and the covariance that give r and G. The other two terms are
    estimated from the recent runs, and make up E.
    """
    prior, data, runs, basis = problem.prior, problem.data, surrogate.runs, surrogate.basis
    columns, noise_sd = surrogate.weighted, data.error_sd[data.weighted]
    recent = evenly(np.flatnonzero(runs.recent), _MOST_RUNS)
    transforms, transformed = surrogate.transforms.take(columns), runs.outputs[recent][:, columns]
    values, outputs = runs.values[recent], transforms.backward(transformed) / noise_sd
    tiny = 1e-3 * surrogate.noise_sd[columns]
    by_transformed = np.mean(transforms.backward_sd(transformed, tiny) / tiny, axis=0) / noise_sd
    by_eta, slopes = basis.loadings(columns) * by_transformed[:, None], surrogate.slopes(values)

    simulated, centre = outputs.mean(axis=0), values.mean(axis=0)
    curvature = outputs - simulated - (values - centre) @ slopes.T @ by_eta.T
    beyond = (transformed - basis.expand(surrogate.eta[recent])[:, columns]) * by_transformed
    prior_mean, by_score = prior.linearized()
    to_prior_mean = slopes @ (prior_mean - centre).astype(slopes.dtype)
    slopes *= by_score
    slopes = prior.covariance.pull_back(slopes)
    size, axes = principal_axes(slopes.T)
    prediction = Prediction(
        data.observed[data.weighted] / noise_sd - simulated - by_eta @ to_prior_mean,
        by_eta @ axes.T * size,
        np.c_[by_eta @ _root(surrogate.error_covariance), curvature.T / np.sqrt(len(recent))],
        beyond.var(axis=0),
        simulated,
    )
    oldest = runs.outputs[: max(len(runs) // _PRIOR_SHARE, _FEWEST_PRIOR_RUNS), columns]
    return _as_wide_as(prediction, transforms.backward(oldest) / noise_sd)


def _as_wide_as(prediction: Prediction, prior_runs: Floats) -> Prediction:
    """With fewer runs than parameters, J misses part of what the prior can do, and sound data would
    pass for outliers. So G is widened until the median output varies as it does in the prior runs.
    Their quartiles measure that, since the tails are the model's curvature."""
    real = scipy.stats.iqr(prior_runs, axis=0, scale="normal") ** 2
    foreseen = np.sum(prediction.loadings**2, axis=1) + prediction.error_variance
    foreseen += np.sum(prediction.error_loadings**2, axis=1)
    factor = max(float(np.median(real / foreseen.clip(1e-12))), 1.0)
    return replace(prediction, loadings=np.sqrt(factor) * prediction.loadings)


def _root(covariance: Floats) -> Floats:
    size, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(size.clip(0))
