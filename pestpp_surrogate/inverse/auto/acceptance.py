"""Decides from the real runs which steps are kept, and how cautious the next ones must be."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask, in_parts
from ..history import History
from ..method import Delivery, Outcome, Position, Progress, Proposal, Round, Verdict
from ..model_error import ModelError
from ..problem import Draws, Problem

_OUTLIER_RATIO, _OUTLIER_MARGIN = 5.0, 30.0
"""A realization is an outlier if its loss passes this multiple of the median, plus this margin. At
a true minimum the loss is about twice a chi-square, which all but never goes so far."""
_EXPLORING_SLACK = 5.0
"""First steps scatter by the surrogate's error, so an exploring outlier lies this much further."""
_RETREAT = 4.0
"""The factor on the expected error after a step that failed. It halves the step, or more."""
_LEAST_CAUTION, _MOST_CAUTION = 0.3, 1e4
"""One lucky pass must not make the next reckless, nor a bad one freeze all."""
_FEWEST_FOR_MEDIAN = 5
"""With fewer realizations, the median may itself be an outlier."""
_FORMAT_1_SLACK = 6.0
"""Rounds of format 1 are replayed with this much more leniency, to give what they gave then."""
_NEAR_THE_NOISE = 4.0
"""A misfit per observation. An exact sample has between 1 and 2."""
_SETTLED_ERROR = 0.02
"""In units of the noise. If the surrogate errs less, another pass could change nothing."""


def draws_with_error(
    problem: Problem, realizations: Ints, error: ModelError, extras: int = 0, excess: float = 1.0
) -> Draws:
    """The learned error joins the likelihood, and each realization gets a draw of it. While the
    misfit has a large `excess`, nothing is near its noise, and the user's balance of weights says
    what to fit first."""
    draws = problem.draws(realizations, extras=extras)
    likelihood = draws.likelihood
    if error.blocks:
        normal = problem.normal(5, draws, len(problem.data.weighted))
        likelihood = likelihood.with_correlated_error(error.blocks, normal)
    return replace(draws, likelihood=problem.data.emphasized(likelihood, excess / _NEAR_THE_NOISE))


def real_loss(
    problem: Problem, draws: Draws, history: History, positions: list[Position]
) -> tuple[Floats, Floats]:
    """Both terms of eq. 24, doubled, with the real model's output in place of the surrogate's: the
    misfit to the realization's own noisy data, and the squared distance from its prior draw."""
    misfit, away = np.empty((2, len(positions)))
    for part in in_parts(len(positions)):
        own, runs = (
            draws.take(np.arange(len(draws))[part]),
            [history[p.run] for p in positions[part]],
        )
        outputs = np.array([run.outputs[problem.data.weighted] for run in runs])
        misfit[part] = problem.misfit(own, np.array([run.values for run in runs]), outputs)
        away[part] = problem.squared_distance(own, latent_at(problem, history, positions[part]))
    return misfit, away


def latent_at(problem: Problem, history: History, positions: list[Position]) -> Floats:
    values = [history[p.run].values if p.values is None else p.values for p in positions]
    return problem.prior.latent(np.array(values))


def all_positions(history: History, progress: Progress) -> dict[int, Position]:
    """Of every realization that has a run. One that has not moved stands at its best run of
    iteration 0: its prior run, or a better one from elsewhere."""
    first = {
        run.realization: Position(at) for at, run in enumerate(history.runs) if run.iteration == 0
    }
    return first | progress.explored | progress.positions


def are_outliers(loss: Floats, typical: Floats | float) -> Mask:
    return loss > _OUTLIER_RATIO * typical + _OUTLIER_MARGIN


def judge_exploration(
    problem: Problem, progress: Progress, made: Round, outcome: Outcome
) -> Verdict:
    """Exploring realizations are shown only if they fit better than any before. Either way their
    runs train the surrogate, and tell how far its error must be widened."""
    proposal, history = made.proposal, outcome.history
    rows = np.flatnonzero(np.isin(proposal.realizations, list(outcome.usable)))
    if len(rows) < 2:
        return Verdict(
            replace(progress, widening=_RETREAT * min(progress.widening, _RETREAT**2)), None
        )
    draws = draws_with_error(problem, proposal.realizations, proposal.model_error).take(rows)
    runs = np.array([outcome.usable[number] for number in draws.realizations])
    errors = _real_errors(problem, draws, history, proposal, rows, runs)
    shown = progress.best or tuple(at for at, run in enumerate(history.runs) if run.iteration == 0)
    misfit, before = (
        plain_misfit(problem, proposal.model_error, history, r) for r in (runs, shown)
    )
    rise, count = np.median(misfit) - np.median(before), len(problem.data.weighted)
    # The next surrogate learns its error from these very runs, so half the surprise is enough.
    ratio = _error_ratio(errors, proposal, rows)
    widening = float(np.clip(np.sqrt(ratio), 1.0, _RETREAT)) * (
        _RETREAT if rise > 0 and ratio > _RETREAT else 1
    )
    # A draw misses by the surrogate's error twice: once in its perturbation, and once for real.
    excess = max(float(np.median(misfit)) / count - 1, 0.0) / 2
    kept = ~are_outliers(misfit, _EXPLORING_SLACK * float(np.median(misfit)))
    explored = progress.explored | _tried(proposal, outcome)
    progress = replace(
        progress,
        widening=widening,
        errors=(*progress.errors, excess),
        explored=explored,
        excess=float(np.median(misfit)) / count,
    )
    if rise > 0:
        return Verdict(progress, None)
    values = np.array([history[run].values for run in runs[kept]])
    delivery = Delivery(
        draws.realizations[kept], values, runs[kept], left_out=draws.realizations[~kept]
    )
    return Verdict(replace(progress, best=tuple(runs.tolist())), delivery)


def judge_pass(problem: Problem, progress: Progress, made: Round, outcome: Outcome) -> Verdict:
    """A realization moves only if its real loss falls. One that was not run moves on trust, unless
    it has a conditioned run to stay at. Outliers, and those whose only run failed, are left out."""
    proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
    excess = 1.0 if proposal.by_misfit else progress.excess
    draws = draws_with_error(problem, numbers, proposal.model_error, proposal.extras, excess)

    def losses(positions: dict[int, Position]) -> tuple[Floats, Floats]:
        misfit, away = np.full((2, len(numbers)), np.inf)
        rows = np.flatnonzero(np.isin(numbers, list(positions)))
        misfit[rows], away[rows] = real_loss(
            problem, draws.take(rows), history, [positions[n] for n in numbers[rows]]
        )
        return misfit, misfit if proposal.by_misfit else misfit + away

    old = all_positions(history, progress)
    tried = _tried(proposal, outcome)
    (old_misfit, before), (misfit, after) = losses(old), losses(tried)
    # An exact sample may fit worse than the point before it, but not worse than the noise allows:
    # its misfit to perturbed data is about twice a chi-square, here taken at 3 sd.
    count = len(problem.data.weighted)
    fits = misfit <= np.maximum(old_misfit, 2 * count + 3 * np.sqrt(8 * count))
    is_kept = (after <= before) & (fits | ~np.isin(numbers, list(progress.positions)))
    positions = dict(progress.positions)
    # Where most steps failed, the caution that all share will rise, and that is enough.
    retreat = _RETREAT if 2 * np.sum(is_kept & np.isfinite(after)) >= len(tried) else 1.0
    for number, is_better in zip(numbers.tolist(), is_kept, strict=True):
        caution = old[number].caution if number in old else 1.0
        if number in tried and is_better:
            positions[number] = replace(tried[number], caution=max(caution / 2, 1.0))
        elif number in old and (
            number in tried or (number in positions and number in outcome.launched)
        ):
            positions[number] = replace(old[number], caution=retreat * caution)

    has_run = np.isin(numbers, list(positions))
    loss = np.where(
        has_run, np.where(is_kept, after, before), _expected_loss(problem, draws, proposal)
    )
    is_present = has_run | ~np.isin(numbers, list(outcome.launched))
    typical = _typical(loss, has_run, is_present, proposal)
    is_outlier = is_present & are_outliers(loss, typical)
    # An extra is not needed, so it gets no more leeway than it would near the noise.
    extras, beyond_noise = slice(len(numbers) - proposal.extras, None), max(typical - 2 * count, 0)
    is_outlier[extras] |= are_outliers(loss[extras] - beyond_noise, 2 * count) & (typical < np.inf)
    # An outlier whose correction has at least halved its loss is on its way, and not stuck.
    is_stuck = is_outlier & has_run & (~is_kept | (proposal.is_correction & (after > before / 2)))
    progress = _recalibrated(problem, progress, proposal, draws, outcome)
    progress = replace(progress, positions=positions, stuck=frozenset(numbers[is_stuck].tolist()))
    progress = replace(progress, chosen=tuple(numbers[: len(numbers) - proposal.extras].tolist()))
    if has_run.any():
        own = [positions[number].run for number in numbers[has_run]]
        plain = plain_misfit(problem, proposal.model_error, history, own)
        progress = replace(progress, excess=float(np.median(plain)) / count)

    rows = np.flatnonzero(is_present & ~is_outlier)
    rows = rows[np.argsort(numbers[rows])]
    values = problem.prior.bounded(proposal.values[rows])
    runs = np.array([positions[n].run if n in positions else -1 for n in numbers[rows]], int)
    for row, run in zip(values, runs, strict=True):
        row[:] = history[run].values if run >= 0 else row
    unmoved = [
        n for n, run in zip(numbers[rows], runs, strict=True) if run >= 0 and history[run].is_prior
    ]
    return Verdict(
        progress,
        Delivery(numbers[rows], values, runs, np.array(unmoved, int), numbers[is_outlier]),
    )


def _tried(proposal: Proposal, outcome: Outcome) -> dict[int, Position]:
    return {
        number: Position(outcome.usable[number], values)
        for number, values in zip(proposal.realizations.tolist(), proposal.values, strict=True)
        if number in outcome.usable
    }


def _typical(loss: Floats, has_run: Mask, is_present: Mask, proposal: Proposal) -> float:
    """The median loss, or that of the realizations with a run behind them if it is lower: the
    others are delivered only as far as they are expected to do as well."""
    if proposal.by_misfit:
        return _FORMAT_1_SLACK * float(np.median(loss[has_run])) if has_run.any() else np.inf
    supported = is_present & (has_run | proposal.is_correction)
    medians = [
        np.median(loss[rows])
        for rows in (is_present, supported)
        if rows.sum() >= _FEWEST_FOR_MEDIAN
    ]
    return float(min(medians, default=np.inf))


def _expected_loss(problem: Problem, draws: Draws, proposal: Proposal) -> Floats:
    if proposal.by_misfit:
        return np.zeros(len(draws))
    away = problem.squared_distance(draws, problem.prior.latent(proposal.values))
    return (
        problem.misfit(draws, proposal.values, proposal.predicted) + proposal.expected_error + away
    )


def _recalibrated(
    problem: Problem, progress: Progress, proposal: Proposal, draws: Draws, outcome: Outcome
) -> Progress:
    """The next corrections expect the error that these had, relative to what was foreseen."""
    rows = np.flatnonzero(np.isin(proposal.realizations, list(outcome.usable)))
    if not len(rows):
        return replace(progress, is_settled=False)
    runs = np.array([outcome.usable[number] for number in proposal.realizations[rows]])
    errors = _real_errors(problem, draws.take(rows), outcome.history, proposal, rows, runs)
    caution, corrected = progress.caution, np.isin(rows, np.flatnonzero(proposal.is_correction))
    if corrected.any():
        ratio = _error_ratio(errors[corrected], proposal, rows[corrected])
        # The next surrogate learns from these very runs, so half the surprise is enough.
        caution = float(np.clip(min(ratio, np.sqrt(ratio)), _LEAST_CAUTION, _MOST_CAUTION))
    worst = max(errors.mean() / len(problem.data.weighted), np.mean(proposal.validation.errors**2))
    is_settled = len(outcome.launched) == len(draws) - proposal.extras and worst < _SETTLED_ERROR**2
    return replace(progress, caution=caution, is_settled=bool(is_settled))


def _real_errors(
    problem: Problem, draws: Draws, history: History, proposal: Proposal, rows: Ints, runs: Ints
) -> Floats:
    """The misfit between what the model gave and what the surrogate foresaw, on the scale on which
    the surrogate expected its error."""
    data, likelihood, predicted = problem.data, draws.likelihood, proposal.predicted[rows]
    outputs = np.array([history[run].outputs[data.weighted] for run in runs])
    if transforms := proposal.transforms:
        likelihood = likelihood.transformed(transforms, data.observed[data.weighted])
        outputs, predicted = transforms.forward(outputs), transforms.forward(predicted)
    return np.sum(likelihood.whiten(outputs - predicted) ** 2, axis=1)


def _error_ratio(errors: Floats, proposal: Proposal, rows: Ints) -> float:
    """Of real to expected error. An error far below the noise says nothing either way."""
    if proposal.by_misfit:
        return 1.0
    return float(np.median((errors + 0.01) / (proposal.expected_error[rows] + 0.01)))


def plain_misfit(
    problem: Problem, error: ModelError, history: History, runs: Iterable[int]
) -> Floats:
    """To the observed values themselves, with no draw of the noise."""
    data, none = problem.data, np.zeros((1, len(problem.data.weighted)))
    likelihood = data.likelihood(data.observed[None], none)
    likelihood = likelihood.with_correlated_error(error.blocks, none)
    return likelihood.misfit(np.array([history[run].outputs[data.weighted] for run in runs]))
