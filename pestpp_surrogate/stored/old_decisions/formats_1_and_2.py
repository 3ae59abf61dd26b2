"""The rules by which formats 1 and 2 judged a round of `auto`."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ..tree import Tree
from .inputs import Ended, Place, State, StatedProblem, selection
from .loss import Loss, Misfit, are_outliers


@dataclass(frozen=True)
class Format2Round:
    problem: StatedProblem
    state: State
    made: Tree
    ended: Ended

    def judge(self) -> Tree | None:
        """Changes the state, and returns the selection."""
        made, ended = self.made, self.ended
        # A missing value in any weighted output cost the whole run.
        tried = {
            number: Place(ended.usable[number], values)
            for number, values in zip(made["realizations"].tolist(), made["values"], strict=True)
            if number in ended.usable and self._is_whole(ended.usable[number])
        }
        if made["kind"] == "explore":
            self.state.retired |= ended.launched
            return self._exploration(tried)
        has_ended = not made["later"]["steps"] or self._was_foreseen(tried)
        self.state.ended_under = made["budget"] if has_ended else None
        return self._pass(tried)

    def _exploration(self, tried: dict[int, Place]) -> Tree | None:
        if len(tried) < 2:
            return None
        state = self.state
        state.explored.update(tried)
        numbers, runs = np.array(list(tried)), np.array([at.run for at in tried.values()])
        misfit = self._plain(self.ended.outputs(runs))
        shown = self._plain(self.ended.outputs(state.best_runs or self._at_iteration_0))
        typical = float(np.median(misfit))
        state.misfit_per_datum = typical / len(self.problem.sd)
        if typical > np.median(shown):
            return None
        kept, state.best_runs = ~are_outliers(misfit, 5 * typical), runs.tolist()
        return selection(numbers[kept], runs[kept], left_out=numbers[~kept])

    def _pass(self, tried: dict[int, Place]) -> Tree:
        problem, state, made, ended = self.problem, self.state, self.made, self.ended
        numbers, count, by_misfit = made["realizations"], len(problem.sd), made["by_misfit"]
        drawn = Loss.drawn(problem, numbers, made["extras"], is_centred=True)
        with_error = self._with_blocks(drawn.misfit, problem.normal(5, numbers, count))
        most = 1.0 if by_misfit else state.misfit_per_datum / 4
        drawn = replace(drawn, misfit=with_error.emphasized(problem, most))

        first = {ended.runs[at].realization: Place(at) for at in self._at_iteration_0}
        old = first | state.explored | state.places
        (old_misfit, old_away), (misfit, away) = drawn.at(ended, old), drawn.at(ended, tried)
        before, after = (
            (old_misfit, misfit) if by_misfit else (old_misfit + old_away, misfit + away)
        )
        fits = misfit <= np.maximum(old_misfit, 2 * count + 3 * np.sqrt(8 * count))
        is_kept = (after <= before) & (fits | ~np.isin(numbers, list(state.places)))
        state.places |= {n: old[n] for n in tried if n in old}
        state.places |= {n: tried[n] for n in numbers[is_kept].tolist() if n in tried}

        has_run = np.isin(numbers, list(state.places))
        is_present = has_run | ~np.isin(numbers, list(ended.launched))
        loss = np.where(has_run, np.where(is_kept, after, before), 0.0)
        if by_misfit:
            typical = 6 * float(np.median(loss[has_run])) if has_run.any() else np.inf
        else:
            expected = np.add(*drawn.of(made["values"], made["values"], made["predicted"]))
            loss = np.where(has_run, loss, expected + made["expected_error"])
            sets = (is_present, is_present & (has_run | made["is_correction"]))
            typical = min((np.median(loss[r]) for r in sets if r.sum() >= 5), default=np.inf)
        is_outlier = is_present & are_outliers(loss, typical)
        if np.isfinite(typical):
            extras, leeway = slice(len(loss) - made["extras"], None), max(typical - 2 * count, 0)
            is_outlier[extras] |= are_outliers(loss[extras] - leeway, 2 * count)

        if runs := [state.places[number].run for number in numbers[has_run]]:
            state.misfit_per_datum = float(np.median(self._plain(ended.outputs(runs)))) / count
        elif by_misfit:
            state.misfit_per_datum = 1.0
        state.poorly_fitting = set(numbers[is_outlier & has_run].tolist())
        return state.selection(numbers, is_present & ~is_outlier, left_out=numbers[is_outlier])

    def _was_foreseen(self, tried: dict[int, Place]) -> bool:
        """So well that the job ended early."""
        made = self.made
        if not tried or len(self.ended.launched) != len(made["realizations"]) - made["extras"]:
            return False
        real = self.ended.outputs(at.run for at in tried.values())
        predicted = made["predicted"][np.isin(made["realizations"], list(tried))]
        error = self._plain.squares(real - predicted).mean() / real.shape[1]
        return bool(max(error, np.mean(made["validation_errors"] ** 2)) < 0.02**2)

    def _is_whole(self, run: int) -> bool:
        return not np.isnan(self.ended.runs[run].outputs).any()

    @property
    def _at_iteration_0(self) -> list[int]:
        return list(filter(self._is_whole, self.ended.of_iteration_0))

    @property
    def _plain(self) -> Misfit:
        return self._with_blocks(Misfit.plain(self.problem), np.zeros((1, len(self.problem.sd))))

    def _with_blocks(self, plain: Misfit, normal: Floats) -> Misfit:
        """With the blocks of the learned error, which are in units of the noise. Each loses its
        correlations with the other observations."""
        blocks = self.made["model_error"]["blocks"]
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


def _correlation(plain: Misfit, columns: Ints) -> Floats:
    matrix, position = np.eye(len(columns)), np.full(len(plain.weights), -1)
    position[columns] = np.arange(len(columns))
    for block, root in plain.correlated:
        inside = position[block] >= 0
        at = position[block[inside]]
        matrix[np.ix_(at, at)] = root[inside] @ root[inside].T
    return matrix
