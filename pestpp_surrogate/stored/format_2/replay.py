"""The rules by which formats 1 and 2 judged a round of `auto`.

A journal holds what was proposed, and not what was kept. So these rules must never change: they
are what gives a job of those formats its own posterior again.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask, in_parts
from ...inverse.history import History
from ...inverse.interface import Delivery, Outcome, Position, Round, Standing, Verdict
from ...inverse.likelihood import Likelihood
from ...inverse.plan import EXPLORE
from ...inverse.problem import Draws, Problem


@dataclass(frozen=True)
class Replay:
    """The `Judge` of one round."""

    blocks: list[tuple[Ints, Floats]]
    """Of the learned error, in units of the noise."""
    by_misfit: bool
    """As in format 1."""
    explored: dict[int, Position]
    """Where exploring realizations ended. All rounds of a journal share it."""

    def __call__(
        self, problem: Problem, standing: Standing, made: Round, outcome: Outcome
    ) -> Verdict:
        proposal, history = made.proposal, outcome.history
        # A missing value in any weighted output cost the whole run.
        tried = {
            number: Position(outcome.usable[number], values)
            for number, values in zip(proposal.realizations.tolist(), proposal.values, strict=True)
            if number in outcome.usable and _is_whole(problem, history, outcome.usable[number])
        }
        if made.kind == EXPLORE:
            standing = replace(standing, retired=standing.retired | outcome.launched)
            return self._exploration(problem, standing, history, tried)
        verdict = self._pass(problem, standing, made, outcome, tried)
        has_ended = not made.later.steps or self._was_foreseen(problem, made, outcome, tried)
        ended_under = made.budget if has_ended else None
        return replace(verdict, standing=replace(verdict.standing, ended_under=ended_under))

    def _exploration(
        self, problem: Problem, standing: Standing, history: History, tried: dict[int, Position]
    ) -> Verdict:
        if len(tried) < 2:
            return Verdict(standing, None)
        self.explored.update(tried)
        numbers, runs = np.array(list(tried)), np.array([at.run for at in tried.values()])
        first = [at.run for at in _at_iteration_0(problem, history)]
        misfit = self._plain_misfit(problem, history, runs.tolist())
        shown = self._plain_misfit(problem, history, list(standing.best) or first)
        typical = float(np.median(misfit))
        standing = replace(standing, excess=typical / len(problem.data.weighted))
        if typical > np.median(shown):
            return Verdict(standing, None)
        kept = ~_are_outliers(misfit, 5 * typical)
        values = np.array([history[run].values for run in runs[kept]])
        delivery = Delivery(numbers[kept], values, runs[kept], left_out=numbers[~kept])
        return Verdict(replace(standing, best=tuple(runs.tolist())), delivery)

    def _pass(
        self,
        problem: Problem,
        standing: Standing,
        made: Round,
        outcome: Outcome,
        tried: dict[int, Position],
    ) -> Verdict:
        proposal, history, numbers = made.proposal, outcome.history, made.proposal.realizations
        count, excess = len(problem.data.weighted), 1.0 if self.by_misfit else standing.excess
        draws = problem.draws(numbers, extras=proposal.extras)
        likelihood = _with_blocks(draws.likelihood, self.blocks, problem.normal(5, draws, count))
        draws = replace(draws, likelihood=problem.data.emphasized(likelihood, excess / 4))

        first = {history[at.run].realization: at for at in _at_iteration_0(problem, history)}
        old = first | self.explored | standing.positions
        old_misfit, before = self._losses(problem, draws, history, old)
        misfit, after = self._losses(problem, draws, history, tried)
        fits = misfit <= np.maximum(old_misfit, 2 * count + 3 * np.sqrt(8 * count))
        is_kept = (after <= before) & (fits | ~np.isin(numbers, list(standing.positions)))
        positions = standing.positions | {n: old[n] for n in tried if n in old}
        positions |= {n: tried[n] for n in numbers[is_kept].tolist() if n in tried}

        has_run = np.isin(numbers, list(positions))
        is_present = has_run | ~np.isin(numbers, list(outcome.launched))
        loss = np.where(has_run, np.where(is_kept, after, before), 0.0)
        if self.by_misfit:
            typical = 6 * float(np.median(loss[has_run])) if has_run.any() else np.inf
        else:
            expected = problem.misfit(draws, proposal.values, proposal.predicted)
            expected += problem.squared_distance(draws, problem.prior.latent(proposal.values))
            loss = np.where(has_run, loss, expected + proposal.expected_error)
            sets = (is_present, is_present & (has_run | proposal.is_correction))
            typical = min((np.median(loss[r]) for r in sets if r.sum() >= 5), default=np.inf)
        is_outlier = is_present & _are_outliers(loss, typical)
        if np.isfinite(typical):
            extras, leeway = slice(len(loss) - proposal.extras, None), max(typical - 2 * count, 0)
            is_outlier[extras] |= _are_outliers(loss[extras] - leeway, 2 * count)

        if runs := [positions[number].run for number in numbers[has_run]]:
            excess = float(np.median(self._plain_misfit(problem, history, runs))) / count
        astray = frozenset(numbers[is_outlier & has_run].tolist())
        bounded = replace(proposal, values=problem.prior.bounded(proposal.values.copy()))
        delivery = Delivery.of(bounded, history, positions, is_present & ~is_outlier)
        return Verdict(
            replace(standing, positions=positions, astray=astray, excess=excess),
            replace(delivery, left_out=numbers[is_outlier]),
        )

    def _was_foreseen(
        self, problem: Problem, made: Round, outcome: Outcome, tried: dict[int, Position]
    ) -> bool:
        """So well that the job ended early."""
        proposal, data = made.proposal, problem.data
        if not tried or len(outcome.launched) != len(proposal.realizations) - proposal.extras:
            return False
        real = outcome.history.outputs((at.run for at in tried.values()), data.weighted)
        predicted = proposal.predicted[np.isin(proposal.realizations, list(tried))]
        errors = self._plain(problem).whiten(real - predicted)
        return bool(max(np.mean(errors**2), np.mean(proposal.validation.errors**2)) < 0.02**2)

    def _plain(self, problem: Problem) -> Likelihood:
        none = np.zeros((1, len(problem.data.weighted)))
        return _with_blocks(problem.data.plain_likelihood, self.blocks, none)

    def _plain_misfit(self, problem: Problem, history: History, runs: list[int]) -> Floats:
        return self._plain(problem).misfit(history.outputs(runs, problem.data.weighted))

    def _losses(
        self, problem: Problem, draws: Draws, history: History, positions: dict[int, Position]
    ) -> tuple[Floats, Floats]:
        """The misfit and the whole loss; infinite for a realization with no position."""
        misfit, away = np.full((2, len(draws)), np.inf)
        placed = np.flatnonzero(np.isin(draws.realizations, list(positions)))
        for rows in (placed[part] for part in in_parts(len(placed))):
            own = draws.take(rows)
            at = [positions[number] for number in own.realizations]
            outputs = history.outputs((one.run for one in at), problem.data.weighted)
            values = np.array([history[one.run].values for one in at])
            misfit[rows] = problem.misfit(own, values, outputs)
            latent = problem.prior.latent(np.array([one.unheld(history) for one in at]))
            away[rows] = problem.squared_distance(own, latent)
        return misfit, misfit if self.by_misfit else misfit + away


def _is_whole(problem: Problem, history: History, run: int) -> bool:
    return not np.isnan(history[run].cleaned[problem.data.weighted]).any()


def _at_iteration_0(problem: Problem, history: History) -> list[Position]:
    first = (at for at, run in enumerate(history.runs) if run.iteration == 0)
    return [Position(at) for at in first if _is_whole(problem, history, at)]


def _are_outliers(loss: Floats, typical: float) -> Mask:
    return loss > 5 * typical + 30


def _with_blocks(
    plain: Likelihood, blocks: list[tuple[Ints, Floats]], normal: Floats
) -> Likelihood:
    """A block with an error of its own loses its correlations with the other observations."""
    weights, offsets, correlated = plain.weights.copy(), np.zeros(normal.shape), []
    for columns, covariance in blocks:
        size, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(size.clip(0)) @ axes.T
        offsets[:, columns] = normal[:, columns] @ root / plain.weights[columns]
        total = _correlation(plain, columns) + covariance
        sd = np.sqrt(total.diagonal())
        weights[columns] /= sd
        correlated.append((columns, np.linalg.cholesky(total / np.outer(sd, sd))))
    taken = [column for columns, _ in blocks for column in columns]
    for columns, _ in plain.correlated:
        if len(rest := columns[~np.isin(columns, taken)]) > 1:
            correlated.append((rest, np.linalg.cholesky(_correlation(plain, rest))))
    return replace(plain, weights=weights, correlated=correlated).shifted(offsets)


def _correlation(plain: Likelihood, columns: Ints) -> Floats:
    matrix, position = np.eye(len(columns)), np.full(len(plain.weights), -1)
    position[columns] = np.arange(len(columns))
    for block, root in plain.correlated:
        inside = position[block] >= 0
        at = position[block[inside]]
        matrix[np.ix_(at, at)] = root[inside] @ root[inside].T
    return matrix
