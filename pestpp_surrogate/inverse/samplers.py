"""The four methods, each from a trained surrogate to posterior samples."""

import numpy as np

from ..arrays import Floats, Ints
from ..surrogate.emulator import tamed
from ..surrogate.focused import FocusedEmulator
from ..surrogate.paper import PaperEmulator
from .minimize import Minima, free_directions, minimize
from .problem import Members, Problem, Standing

_SHRINKAGE = 0.3
_FIRST_STEP_ERROR = 0.1
_NEXT_STEP_ERROR = 0.3
_LEAST_STEPS = 10


def sample_paper(
    method: str,
    problem: Problem,
    emulator: PaperEmulator,
    members: Members,
    columns: Ints,
    rng: np.random.Generator,
) -> Minima:
    """`paper` is eq. 24, `gaussian` eq. 15 and `de` eq. 28, whose members come unperturbed.
    The MAP member solves eq. 4 with theta*."""
    likelihood = members.likelihood
    networks = np.where(
        members.is_map, 0, 1 + np.arange(len(members)) % (len(emulator.networks) - 1)
    )
    if method == "gaussian":
        variance = np.mean(emulator.predict(members.anchors)[1][:, columns] ** 2, axis=0)
        normal = rng.standard_normal(likelihood.lower.shape) * ~members.is_map[:, None]
        likelihood = likelihood.with_independent_error(variance, normal)
        networks[:] = 0
    direct = problem.direct_terms(members)
    directions = free_directions(emulator, problem.frozen, direct)
    data = likelihood.reduce(emulator.basis, columns)
    return minimize(emulator, networks, members.anchors, data, direct, directions)


def sample_auto(
    problem: Problem,
    emulator: FocusedEmulator,
    members: Members,
    columns: Ints,
    rng: np.random.Generator,
    standing: Standing | None = None,
) -> Minima:
    """Adds the held-out error covariance to the noise. A member with a real run of its own steps
    from there, on a surrogate shifted to agree with that run, and meets only a step's error."""
    runs = emulator.kernel_path.runs
    direct = problem.direct_terms(members)
    directions = free_directions(emulator, problem.frozen, direct)
    error = _covariance(emulator.errors[runs.recent]) * emulator.inflation**2
    anchored = np.zeros(len(members), bool) if standing is None else standing.kept >= 0
    result = Minima(np.empty_like(members.anchors), np.empty(len(members), bool))

    def solve(rows: Ints, error: Floats, offset: Floats, start: Floats | None) -> None:
        chosen = members.take(rows)
        data = chosen.likelihood.reduce(emulator.basis, columns, error).shifted(offset)
        terms = (chosen.anchors, data, direct.take(rows), directions)
        found = minimize(emulator, chosen.lineage, *terms, start=start)
        result.latent[rows], result.converged[rows] = found.latent, found.converged

    if not anchored.all():
        rows = np.flatnonzero(~anchored)
        draws = rng.standard_normal((len(rows), len(error))) @ np.linalg.cholesky(error).T
        solve(rows, error, draws * ~members.is_map[rows, None], None)
    if standing is not None and anchored.any():
        rows = np.flatnonzero(anchored)
        kept = standing.kept[rows]
        if len(standing.steps) >= _LEAST_STEPS:
            before, after = standing.steps.T
            error = _covariance(emulator.errors[after] - emulator.errors[before]) * _NEXT_STEP_ERROR
        else:
            error = error * _FIRST_STEP_ERROR
        start = runs.latent[kept]
        solve(rows, error, emulator.errors[kept], start)
        result.latent[rows] = start + (result.latent[rows] - start) * standing.reach[rows, None]
    return result


def _covariance(errors: Floats) -> Floats:
    """Shrunk towards its diagonal, since the runs may be fewer than the terms."""
    errors = tamed(errors)
    scatter = errors.T @ errors / len(errors)
    return (1 - _SHRINKAGE) * scatter + np.diag(_SHRINKAGE * scatter.diagonal() + 1e-24)
