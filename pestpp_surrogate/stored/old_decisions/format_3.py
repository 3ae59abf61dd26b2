"""The rules by which format 3 judged a round of `auto`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ...arrays import Floats, Mask
from ..tree import Tree
from .inputs import Ended, Place, State, StatedProblem, selection
from .loss import Loss, Misfit, are_outliers


@dataclass(frozen=True)
class Format3Round:
    problem: StatedProblem
    state: State
    made: Tree
    ended: Ended

    def judge(self) -> Tree | None:
        """Changes the state, and returns the selection."""
        problem, state = self.problem, self.state
        is_sampled = problem.may_sample and not problem.frozen.any() and problem.parameters <= 12
        if self.made["kind"] == "explore":
            state.places = {} if is_sampled else state.places
            chosen = self._exploration()
        else:
            chosen = self._samples() if is_sampled else self._pass()
        self._measure_trust()
        error = np.inf if state.surrogate_error is None else state.surrogate_error
        state.is_settled = bool(self.made["has_learned"] and error < 0.3)
        return chosen

    def _exploration(self) -> Tree | None:
        state, ended = self.state, self.ended
        numbers, runs = np.array(list(ended.usable.items()), int).reshape(-1, 2).T
        state.retired |= ended.launched
        if len(runs) < 2:
            return None
        misfit = self._plain(ended.outputs(runs))
        shown = self._plain(ended.outputs(state.best_runs or ended.of_iteration_0))
        if np.median(misfit) > np.median(shown):
            return None
        kept, state.best_runs = ~are_outliers(misfit, float(np.median(misfit))), runs.tolist()
        return selection(numbers[kept], runs[kept])

    def _samples(self) -> Tree:
        problem, ended, numbers = self.problem, self.ended, self.made["realizations"]
        rows, runs = np.isin(numbers, list(ended.usable)), list(ended.usable.values())
        if runs:
            values = np.array([ended.runs[run].values[problem.measured_columns] for run in runs])
            surprise = self._plain(ended.outputs(runs)) - self.made["expected_loss"][rows]
            surprise += np.sum(((values - problem.measured_values) / problem.measured_sd) ** 2, 1)
            surprise -= np.median(surprise) + 2.0
            chance = np.random.default_rng([problem.seed, 7, len(ended.runs)]).random(len(runs))
            stays = (chance < np.exp(-surprise.clip(0) / 2)) | (numbers[rows] == problem.base)
            self.state.places |= {n: Place(ended.usable[n]) for n in numbers[rows][stays].tolist()}
        is_refused = np.isin(numbers, list(ended.launched - self.state.places.keys()))
        return self.state.selection(numbers, ~is_refused, refused=numbers[is_refused & rows])

    def _pass(self) -> Tree:
        state, made, ended, numbers = self.state, self.made, self.ended, self.made["realizations"]
        unbounded = made["values"] if made["unheld"] is None else made["unheld"]
        old = {run.realization: Place(at) for at, run in enumerate(ended.runs)} | state.places
        tried = {
            number: Place(ended.usable[number], values)
            for number, values in zip(numbers.tolist(), unbounded, strict=True)
            if number in ended.usable
        }
        drawn = self._drawn()
        before, after = (np.add(*drawn.at(ended, places)) for places in (old, tried))
        for number, moves in zip(numbers.tolist(), after < before, strict=True):
            if moves:
                state.places[number] = tried[number]
            elif number in tried or (number in ended.launched and number in state.places):
                state.places[number] = replace(old[number], damping=4 * old[number].damping)

        has_run = np.isin(numbers, list(state.places))
        is_lost = ~has_run & np.isin(numbers, list(ended.launched))
        loss = np.where(has_run, np.minimum(before, after), made["expected_loss"])
        supported = has_run | made["is_correction"]
        typical = float(np.median(loss[supported] if supported.any() else loss))
        is_poor = ~is_lost & are_outliers(loss, typical)
        if has_run.any() and made["is_correction"][has_run].mean() > 0.5:
            is_poor |= self._need_another_pass(~has_run & ~is_lost)
        state.poorly_fitting = set(numbers[is_poor & has_run].tolist())
        state.retired |= set(numbers[is_lost].tolist())
        return state.selection(numbers, ~is_lost & ~is_poor, left_out=numbers[is_poor])

    def _need_another_pass(self, untried: Mask) -> Mask:
        made, found = self.made, np.zeros_like(untried)
        for rows in (untried & made["is_correction"], untried & ~made["is_correction"]):
            if rows.any():
                found[rows] = (
                    2 * np.median(made["expected_error"][rows]) / self.problem.directions > 5
                )
        return found

    def _drawn(self) -> Loss:
        problem, made, numbers = self.problem, self.made, self.made["realizations"]
        drawn = Loss.drawn(problem, numbers, made["extras"], made["is_centred"])
        misfit = self._with_error(drawn.misfit)
        if misfit.patterns is not None:
            errors = problem.normal(5, numbers, len(problem.sd))
            errors *= np.sqrt(np.maximum(misfit.white - 1, 0))
            errors += problem.normal(8, numbers, misfit.patterns.shape[1]) @ misfit.patterns.T
            for columns, root in misfit.correlated:
                errors[:, columns] = errors[:, columns] @ root.T
            misfit = misfit.shifted(errors / misfit.weights)
        misfit = misfit.emphasized(problem, self.state.misfit_per_datum / 4)
        misfit = replace(misfit, weights=misfit.weights * np.sqrt(made["pressure"]))
        return replace(drawn, misfit=misfit)

    def _measure_trust(self) -> None:
        state, made, ended, plain = self.state, self.made, self.ended, self._plain
        if not ended.usable:
            state.damping = 4 * (state.damping or 1.0)
            return
        rows = np.isin(made["realizations"], list(ended.usable))
        real = ended.outputs(ended.usable.values())
        state.misfit_per_datum = float(np.median(plain(real))) / len(self.problem.sd)
        misses = real - made["predicted"][rows]
        if transforms := made["transforms"]:
            misses = _forward(transforms, real) - _forward(transforms, made["predicted"][rows])
            fitted = made["model_error"]["fitted"]
            centre, sd = self.problem.observed if fitted is None else fitted, 1 / plain.weights
            floor = np.where(transforms["log"] | transforms["sqrt"], 0.0, -np.inf)
            low, high = np.maximum(centre - sd, floor), np.maximum(centre, floor) + sd
            rise = _forward(transforms, high) - _forward(transforms, low)
            is_changed = (floor == 0) | np.isfinite(transforms["width"])
            misses[:, is_changed] *= (high - low)[is_changed] / rise[is_changed]
        errors = plain.squares(np.nan_to_num(misses))
        ratio = float(np.median((errors + 0.01) / (made["expected_error"][rows] + 0.01)))
        state.damping = max(min(ratio, ratio**0.5), 0.3)
        state.surrogate_error = float(np.median(errors)) / self.problem.directions

    @cached_property
    def _plain(self) -> Misfit:
        return self._with_error(Misfit.plain(self.problem))

    def _with_error(self, misfit: Misfit) -> Misfit:
        misfit = replace(misfit, absent=self.made["model_error"]["absent"])
        if not (stored := self.made["model_error"]["covariance"]):
            return misfit
        parts = stored["entries"], stored["columns"], stored["row_starts"]
        patterns = scipy.sparse.csr_array(parts, (len(stored["white"]), stored["patterns"]))
        return replace(misfit, white=stored["white"], patterns=patterns)


def _forward(transforms: Tree, values: Floats) -> Floats:
    log, root, origin, width = (transforms[key] for key in ("log", "sqrt", "origin", "width"))
    bent, found = np.isfinite(width), values.copy()
    found[..., log] = np.log(values[..., log].clip(0) - origin[log])
    found[..., root] = np.sqrt(values[..., root].clip(0))
    found[..., bent] = np.arcsinh((values[..., bent] - origin[bent]) / width[bent])
    return found
