"""With many parameters: what the data do not touch, and where the model fails."""

import numpy as np
import pytest
from arrays_only import KERNEL, standard

from pestpp_surrogate.inverse.failures import map_failures
from pestpp_surrogate.inverse.history import History, Run
from pestpp_surrogate.inverse.solve import solve
from pestpp_surrogate.inverse.spread import lost_since_the_first_step


@pytest.mark.slow
def test_directions_that_the_model_never_reads_keep_their_spread():
    rng, phases = np.random.default_rng(0), np.linspace(0, 12, 6)
    read, unread = np.split(np.linalg.qr(rng.standard_normal((24, 24)))[0], 2)

    def model(x):
        levels, sizes = np.split(read @ x, 2)
        waves = np.exp(sizes / 2)[:, None] * np.sin(phases + levels[:, None] / 4)
        return (levels[:, None] + waves).ravel()

    problem = standard(24, model(rng.standard_normal(24)), 0.002)
    delivery = solve(KERNEL, problem, model, 130)[-1].delivery
    drawn = problem.prior_values(delivery.realizations)
    own, expected = (np.var(rows @ unread.T, axis=0).mean() for rows in (delivery.values, drawn))
    assert np.sqrt(own / expected) > 0.9


def test_collapse_sees_the_loss_of_that_spread():
    problem, fresh = standard(40, [0.0], 1.0), np.random.default_rng(0).standard_normal((30, 40))
    fresh[:, :20] *= 0.01
    assert lost_since_the_first_step(problem, fresh, fresh) == 0
    assert lost_since_the_first_step(problem, 0.75 * fresh, fresh) > 0.3


@pytest.mark.slow
def test_minimization_keeps_out_of_a_failing_region_into_which_the_data_pull():
    matrix = np.random.default_rng(0).standard_normal((20, 14)) / 2
    problem = standard(14, matrix[:, 0] * 1.8, 0.1)
    last = solve(KERNEL, problem, lambda x: None if x[0] > 1.3 else matrix @ x, 120)[-1]
    first = last.delivery.values[:, 0]
    assert len(last.outcome.history.failed) < 30
    assert len(first) >= 30
    assert 1.1 < np.median(first) < first.max() <= 1.3


@pytest.mark.parametrize("columns", [1, 14])
def test_the_slopes_of_the_failure_map_are_those_of_its_odds(columns):
    rows = np.random.default_rng(0).standard_normal((60, 14))
    fails = rows[:, :columns].sum(axis=1) > 0.5
    runs = [Run.of(0, 0, row, np.zeros(1)) for row in rows[~fails]]
    found = map_failures(standard(14, [0.0], 1.0).geometry, History().extended(runs, rows[fails]))
    steps = 1e-5 * np.eye(14)
    differences = (found.log_odds(rows[0] + steps) - found.log_odds(rows[0] - steps)) / 2e-5
    np.testing.assert_allclose(found.slopes(rows[:1])[0], differences, rtol=1e-3, atol=1e-4)
