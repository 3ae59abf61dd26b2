"""The paper's surrogates: the rKL-DNN and DE-KL-DNN ensembles (section 3.3)."""

import itertools
from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Mask
from ...prior.expansion import Block, Expansion, terms_within
from ..training import Runs, Validation, require_response
from .inputs import Inputs
from .layers import Networks, TrainingLoss

_MOST_PARAMETER_TERMS, _MOST_OUTPUT_TERMS = 150, 90
"""The paper's."""
_MOST_FORECAST_TERMS = 30
"""For the outputs with no weight, which are only predicted."""
_ERROR_VARIANCES = (1e-5, 1e-3, 1e-2, 1e-1, 0.5)
"""The values of sigma_eta^2 that are tried, for eta of unit variance."""
_NEARLY_EXACT_VARIANCES = (1e-10, 1e-7)
"""Tried as well if the least of those wins, as it does for a linear model."""
_WEIGHT_VARIANCES = (0.3, 2.0)
"""The values of sigma_theta^2 that are tried: a nearly linear network, and a flexible one."""
_TUNING_VARIANCES = (1e-6, 1e-4, 1e-2, 0.3)
"""The same, about weights that were trained on a guide."""
_TRIAL_MEMBERS = 5
"""For each pair of variances: the fewest that give a usable sd."""


@dataclass(frozen=True)
class PaperChoices:
    """What the user has set. The rest is chosen from the runs."""

    parameter_terms: int | None = None
    parameter_tolerance: float | None = None
    output_terms: int | None = None
    output_tolerance: float | None = None
    error_variance: float | None = None
    weight_variance: float | None = None
    width: int | None = None
    steps: int | None = None


@dataclass(frozen=True)
class PaperSurrogate:
    """Network 0 minimizes the plain loss (theta* of eq. 2); the others form the ensemble."""

    inputs: Inputs
    basis: Expansion
    networks: Networks
    validation: Validation
    error_variance: float
    weight_variance: float

    def predict(self, latent: Floats) -> tuple[Floats, Floats]:
        """Eqs. 18 and 19."""
        return _moments(self.networks.take(slice(1, None)), self.inputs(latent), self.basis)


def fit_paper(
    prior: Expansion,
    runs: Runs,
    latent: Floats,
    noise_sd: Floats,
    *,
    members: int,
    randomized: bool,
    settings: PaperChoices,
    rng: np.random.Generator,
    held_out: Mask | None = None,
) -> PaperSurrogate:
    """Trains `members` networks beside theta*. `noise_sd` is NaN for unweighted outputs."""
    from . import adam

    require_response(runs, noise_sd)
    count = settings.parameter_terms or _MOST_PARAMETER_TERMS
    if settings.parameter_tolerance is not None:
        count = terms_within(np.sort(prior.sd)[::-1], settings.parameter_tolerance)
    inputs = Inputs.choose(prior.sd, latent, runs.outputs, count)
    basis = _output_basis(runs.outputs, noise_sd, settings)
    xi, eta = inputs(latent), basis.project(runs.outputs)
    width = settings.width or (64 if len(runs) < 1000 else 128)
    steps = settings.steps or int(np.clip(len(runs), 500, 4000))

    held_out = runs_to_hold_out(len(runs), rng) if held_out is None else held_out

    def train(rows: Mask, variances: Floats, drawn: Mask, steps: int) -> Networks:
        loss = TrainingLoss(
            np.tile(rows, (len(drawn), 1)),
            np.repeat(variances[:, :1], eta.shape[1], axis=1),
            variances[:, 1],
            drawn,
        )
        return adam.train(xi, eta, loss, width=width, steps=steps, rng=rng)

    def validate(error_variances: tuple[float, ...]) -> dict[tuple[float, float], Validation]:
        weight_variances = (
            (settings.weight_variance,) if settings.weight_variance else _WEIGHT_VARIANCES
        )
        pairs = list(itertools.product(error_variances, weight_variances))
        trial = np.repeat(pairs, _TRIAL_MEMBERS, axis=0)
        tried = train(~held_out, trial, np.ones(len(trial), bool), steps // 2)
        found = {}
        for pair, chosen in zip(pairs, np.arange(len(trial)).reshape(len(pairs), -1), strict=True):
            mean, sd = _moments(tried.take(chosen), xi[held_out], basis)
            found[pair] = Validation(runs.outputs[held_out] - mean, sd)
        return found

    # The two variances maximize the log predictive probability of held-out runs (eq. 17).
    scored = np.isfinite(noise_sd)
    found = validate((settings.error_variance,) if settings.error_variance else _ERROR_VARIANCES)
    best = max(found, key=lambda pair: log_probability(found[pair], scored))
    if best[0] == _ERROR_VARIANCES[0] and not settings.error_variance:
        found |= validate(_NEARLY_EXACT_VARIANCES)
        best = max(found, key=lambda pair: log_probability(found[pair], scored))

    drawn = (np.arange(members + 1) > 0) & randomized
    networks = train(np.ones(len(runs), bool), np.tile(best, (len(drawn), 1)), drawn, steps)
    return PaperSurrogate(inputs, basis, networks, found[best], *best)


def runs_to_hold_out(count: int, rng: np.random.Generator) -> Mask:
    return rng.permutation(count) < np.clip(count // 5, 1, 300)


def fine_tuned(
    trained: PaperSurrogate,
    latent: Floats,
    outputs: Floats,
    held_out: Mask,
    scored: Mask,
    *,
    randomized: bool,
    rng: np.random.Generator,
) -> PaperSurrogate:
    """Networks that were trained on a guide's runs, with their last layer fitted to real ones. The
    `held_out` runs choose how far it may move, by the `scored` outputs."""
    from . import adam

    xi, basis = trained.inputs(latent), trained.basis
    eta = basis.project(outputs)

    def tuned(networks: Networks, rows: Mask, pair: tuple[float, float], drawn: Mask) -> Networks:
        count = len(networks)
        variances = np.full((count, eta.shape[1]), pair[0]), np.full(count, pair[1])
        loss = TrainingLoss(np.tile(rows, (count, 1)), *variances, drawn)
        return adam.fine_tuned(networks, xi, eta, loss, rng)

    found, few = {}, trained.networks.take(slice(1, 1 + 2 * _TRIAL_MEMBERS))
    for pair in itertools.product(_ERROR_VARIANCES, _TUNING_VARIANCES):
        tried = tuned(few, ~held_out, pair, np.ones(len(few), bool))
        mean, sd = _moments(tried, xi[held_out], basis)
        found[pair] = Validation(outputs[held_out] - mean, sd)
    best = max(found, key=lambda pair: log_probability(found[pair], scored))
    drawn = (np.arange(len(trained.networks)) > 0) & randomized
    networks = tuned(trained.networks, np.ones(len(xi), bool), best, drawn)
    return PaperSurrogate(trained.inputs, basis, networks, found[best], *best)


def _output_basis(outputs: Floats, noise_sd: Floats, settings: PaperChoices) -> Expansion:
    """Data are scaled by their noise, and forecasts get terms of their own."""
    mean, spread = outputs.mean(axis=0), outputs.std(axis=0)
    weighted = np.isfinite(noise_sd)
    scale = np.where(weighted, noise_sd, np.where(spread > 0, spread, 1.0))
    blocks = []
    for chosen, most in ((weighted, _MOST_OUTPUT_TERMS), (~weighted, _MOST_FORECAST_TERMS)):
        columns = np.flatnonzero(chosen)
        block = Block.from_anomalies(
            columns, (outputs[:, columns] - mean[columns]) / scale[columns]
        )
        count = min(terms_within(block.sd, 1e-4), most)
        if chosen is weighted:
            # A term far below the noise carries no information, whatever its share of the whole.
            count = settings.output_terms or int(np.clip(np.sum(block.sd > 0.1), 1, most))
            if settings.output_tolerance is not None:
                count = terms_within(block.sd, settings.output_tolerance)
        blocks.append(block.first(count))
    return Expansion(mean, scale, blocks)


def _moments(networks: Networks, xi: Floats, basis: Expansion) -> tuple[Floats, Floats]:
    eta = networks.predict(xi)
    centre = eta.mean(axis=0)
    squares = np.zeros((len(xi), len(basis.mean)))
    for member in eta:
        squares += basis.anomalies(member - centre) ** 2
    return basis.expand(centre), np.sqrt(squares / max(len(eta) - 1, 1))


def log_probability(found: Validation, columns: Mask) -> float:
    varying = columns & (found.sd > 0).all(axis=0)
    errors, sd = found.errors[:, varying], found.sd[:, varying]
    return float(-np.sum(errors**2 / (2 * sd**2) + np.log(sd)))
