"""Decides from the real runs which steps are kept, and which realizations are delivered."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints, Mask
from ..history import History
from ..method import Delivery, Outcome, Position, Progress, Proposal, Round, Verdict
from ..problem import Draws, Problem
from .caution import RETREAT, next_widening, with_next_caution
from .losses import all_positions, are_outliers, draws_with_error, plain_misfit, real_loss

_EXPLORING_SLACK = 5.0
"""First steps scatter by the surrogate's error, so an exploring outlier lies this much further."""
_FEWEST_FOR_MEDIAN = 5
"""With fewer realizations, the median may itself be an outlier."""
_FORMAT_1_SLACK = 6.0
"""Rounds of format 1 are replayed with this much more leniency, to give what they gave then."""


def judge_exploration(
    problem: Problem, progress: Progress, made: Round, outcome: Outcome
) -> Verdict:
    """Exploring realizations are shown only if they fit better than any before. Either way their
    runs train the surrogate, and tell how far its error must be widened."""
    proposal, history, error = made.proposal, outcome.history, made.proposal.model_error
    tried = _tried(proposal, outcome)
    if len(tried) < 2:
        widening = RETREAT * min(progress.widening, RETREAT**2)
        return Verdict(replace(progress, widening=widening), None)
    numbers, runs = np.array(list(tried)), np.array([position.run for position in tried.values()])
    first = [at for at, run in enumerate(history.runs) if run.iteration == 0]
    misfit = plain_misfit(problem, error, history, runs)
    typical = float(np.median(misfit))
    at_first, shown = (
        float(np.median(plain_misfit(problem, error, history, some)))
        for some in (first, progress.best or first)
    )
    is_rejected = typical > shown

    draws = draws_with_error(problem, proposal.realizations, error)
    excess = typical / len(problem.data.weighted)
    progress = replace(
        progress,
        widening=next_widening(problem, proposal, draws, outcome, is_rejected),
        # A draw misses by the surrogate's error twice: once in its perturbation, and once for real.
        errors=(*progress.errors, max(excess - 1, 0.0) / 2),
        remaining=min(progress.remaining, typical / max(at_first, 1e-300)),
        explored=progress.explored | tried,
        excess=excess,
    )
    if is_rejected:
        return Verdict(progress, None)
    kept = ~are_outliers(misfit, _EXPLORING_SLACK * typical)
    values = np.array([history[run].values for run in runs[kept]])
    delivery = Delivery(numbers[kept], values, runs[kept], left_out=numbers[~kept])
    return Verdict(replace(progress, best=tuple(runs.tolist())), delivery)


def judge_pass(problem: Problem, progress: Progress, made: Round, outcome: Outcome) -> Verdict:
    """A realization moves only if its real loss falls. One that was not run moves on trust, unless
    it has a conditioned run to stay at. Outliers, and those whose only run failed, are left out."""
    proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
    error, count = proposal.model_error, len(problem.data.weighted)
    excess = 1.0 if proposal.by_misfit else progress.excess
    draws = draws_with_error(problem, numbers, error, proposal.extras, excess)

    old, tried = all_positions(history, progress), _tried(proposal, outcome)
    old_misfit, before = _losses(problem, proposal, draws, history, old)
    misfit, after = _losses(problem, proposal, draws, history, tried)
    # An exact sample may fit worse than the point before it, but not worse than the noise allows:
    # its misfit to perturbed data is about twice a chi-square, here taken at 3 sd.
    fits = misfit <= np.maximum(old_misfit, 2 * count + 3 * np.sqrt(8 * count))
    is_kept = (after <= before) & (fits | ~np.isin(numbers, list(progress.positions)))
    positions = _moved(progress, old, tried, set(numbers[is_kept].tolist()), outcome)

    has_run = np.isin(numbers, list(positions))
    is_present = has_run | ~np.isin(numbers, list(outcome.launched))
    loss = np.where(is_kept, after, before)
    loss = np.where(has_run, loss, _expected_loss(problem, draws, proposal))
    is_outlier = _outliers(loss, has_run, is_present, proposal, count)
    # An outlier whose correction has at least halved its loss is on its way, and not stuck.
    is_stuck = is_outlier & has_run & (~is_kept | (proposal.is_correction & (after > before / 2)))

    if runs := [positions[number].run for number in numbers[has_run]]:
        excess = float(np.median(plain_misfit(problem, error, history, runs))) / count
    progress = replace(
        with_next_caution(problem, progress, proposal, draws, outcome),
        positions=positions,
        stuck=frozenset(numbers[is_stuck].tolist()),
        chosen=tuple(numbers[: len(numbers) - proposal.extras].tolist()),
        excess=excess,
    )
    rows = np.flatnonzero(is_present & ~is_outlier)
    delivery = _delivery(problem, proposal, history, positions, rows[np.argsort(numbers[rows])])
    return Verdict(progress, replace(delivery, left_out=numbers[is_outlier]))


def _tried(proposal: Proposal, outcome: Outcome) -> dict[int, Position]:
    return {
        number: Position(outcome.usable[number], values)
        for number, values in zip(proposal.realizations.tolist(), proposal.values, strict=True)
        if number in outcome.usable
    }


def _losses(
    problem: Problem,
    proposal: Proposal,
    draws: Draws,
    history: History,
    positions: dict[int, Position],
) -> tuple[Floats, Floats]:
    """The real misfit and the whole real loss; infinite for a realization with no position."""
    numbers = draws.realizations
    misfit, away = np.full((2, len(numbers)), np.inf)
    rows = np.flatnonzero(np.isin(numbers, list(positions)))
    own = [positions[number] for number in numbers[rows]]
    misfit[rows], away[rows] = real_loss(problem, draws.take(rows), history, own)
    return misfit, misfit if proposal.by_misfit else misfit + away


def _moved(
    progress: Progress,
    old: dict[int, Position],
    tried: dict[int, Position],
    kept: set[int],
    outcome: Outcome,
) -> dict[int, Position]:
    """A realization whose step was refused, or whose run failed, stays and grows more cautious."""
    positions, kept = dict(progress.positions), kept & set(tried)
    for number in kept:
        caution = old[number].caution if number in old else 1.0
        positions[number] = replace(tried[number], caution=max(caution / 2, 1.0))
    # Where most steps failed, the caution that all share will rise, and that is enough.
    retreat = RETREAT if 2 * len(kept) >= len(tried) else 1.0
    for number in (set(tried) | (set(progress.positions) & outcome.launched)) - kept:
        if number in old:
            positions[number] = replace(old[number], caution=retreat * old[number].caution)
    return positions


def _outliers(
    loss: Floats, has_run: Mask, is_present: Mask, proposal: Proposal, observations: int
) -> Mask:
    typical = _typical(loss, has_run, is_present, proposal)
    is_outlier = is_present & are_outliers(loss, typical)
    if np.isfinite(typical):
        # An extra is not needed, so it gets no more leeway than it would near the noise.
        extras, at_noise = slice(len(loss) - proposal.extras, None), 2 * observations
        is_outlier[extras] |= are_outliers(loss[extras] - max(typical - at_noise, 0), at_noise)
    return is_outlier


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


def _delivery(
    problem: Problem,
    proposal: Proposal,
    history: History,
    positions: dict[int, Position],
    rows: Ints,
) -> Delivery:
    """Of these rows of the proposal: each at its best run, or else where it was proposed."""
    numbers, values = proposal.realizations[rows], problem.prior.bounded(proposal.values[rows])
    runs = np.array([positions[n].run if n in positions else -1 for n in numbers], int)
    never_moved = np.zeros(len(rows), bool)
    for at in np.flatnonzero(runs >= 0):
        values[at], never_moved[at] = history[runs[at]].values, history[runs[at]].is_prior
    return Delivery(numbers, values, runs, numbers[never_moved])
