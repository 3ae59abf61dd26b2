"""The model's error: its algebra against dense matrices, and what is learned from made-up flaws."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
from arrays_only import KERNEL, real_outputs, standard

from pestpp_surrogate.inverse.error.cross_validation import cross_validate, folds_of
from pestpp_surrogate.inverse.error.residual_distribution import (
    ErrorCovariance,
    ResidualDistribution,
)
from pestpp_surrogate.inverse.error.shapes import SWING, shapes_of
from pestpp_surrogate.inverse.error.solvers import BlockSolver
from pestpp_surrogate.inverse.layout import Layout
from pestpp_surrogate.inverse.linearization import Residuals
from pestpp_surrogate.inverse.solve import solve

SITE, TIME = np.divmod(np.arange(240), 20)
LAYOUT = Layout.of_series(0 * SITE, SITE, 1.0 * TIME)
RNG = np.random.default_rng(0)
MATRIX = RNG.normal(size=(12, 5))[SITE] * (1 + 0.5 * np.sin(TIME / 3 + SITE))[:, None]
TRUTH = RNG.normal(size=5)
SOUND = MATRIX @ TRUTH + 0.1 * RNG.normal(size=240)
FLAW = np.random.default_rng(1).normal(size=12)[SITE] * np.sin(TIME / 3 + SITE + 0.5)


def random_law():
    rng = np.random.default_rng(3)
    patterns = scipy.sparse.random_array((240, 30), density=0.1, rng=rng, format="csr")
    errors = ErrorCovariance(rng.uniform(1, 2, 240), patterns)
    return errors, np.diag(errors.white) + (patterns @ patterns.T).toarray(), rng.normal(size=240)


def test_the_sparse_algebra_equals_the_dense():
    errors, dense, residual = random_law()
    assert np.sum(errors.whiten(residual[:, None]) ** 2) == pytest.approx(
        residual @ np.linalg.solve(dense, residual)
    )
    distribution, whole = ResidualDistribution.of(MATRIX, errors), dense + MATRIX @ MATRIX.T
    np.testing.assert_allclose(
        distribution.solve(residual[:, None])[:, 0], np.linalg.solve(whole, residual)
    )
    exact = scipy.stats.multivariate_normal(cov=whole).logpdf(residual) + 120 * np.log(2 * np.pi)
    assert distribution.log_evidence(residual) == pytest.approx(exact)


def test_cross_validation_equals_conditioning_on_the_rest():
    errors, dense, residual = random_law()
    whole, ends = dense + MATRIX @ MATRIX.T, folds_of(LAYOUT).ends
    assert np.array_equal(ends, TIME >= 15)
    residuals = Residuals(residual, MATRIX, MATRIX[:, :0], np.zeros(240), MATRIX[:, :0])
    _, (corrected,) = cross_validate([(residuals, errors)], errors, [ends])
    gain = whole[np.ix_(ends, ~ends)] @ np.linalg.inv(whole[np.ix_(~ends, ~ends)])
    exact = residual[ends] - gain @ residual[~ends]
    np.testing.assert_allclose(corrected[ends], exact, atol=1e-6)


def test_solving_by_blocks_equals_the_dense_solution():
    errors, _, residual = random_law()
    dense = errors.patterns.toarray() / np.sqrt(errors.white)[:, None]
    dense[:, :24] *= SITE[:, None] == np.arange(24) % 12
    scaled = scipy.sparse.csr_array(dense)
    is_shared = np.array([len({*SITE[column != 0]}) > 1 for column in dense.T])
    solver, whole = (
        BlockSolver(scaled, is_shared, SITE),
        np.eye(240) + (scaled @ scaled.T).toarray(),
    )
    np.testing.assert_allclose(
        solver.solve(residual[:, None])[:, 0], np.linalg.solve(whole, residual)
    )
    assert solver.log_determinant == pytest.approx(np.linalg.slogdet(whole)[1])
    assert 0 < is_shared.sum() < len(is_shared)


def test_a_course_is_as_large_and_as_smooth_all_along_a_long_record():
    count = 2000
    layout = Layout.of_series(*np.zeros((2, count), int), np.arange(count) * 1.0)
    shapes = shapes_of(layout, np.sin(layout.times), layout.times < 1500)
    course = shapes.patterns[:, shapes.shape == 5]
    np.testing.assert_allclose(course.power(2).sum(axis=1), 1.0)
    assert (course[:-1] * course[1:]).sum(axis=1).min() > 0.99


def solved(observed, method=KERNEL, **changes):
    problem = standard(5, observed, 0.1, LAYOUT)
    problem = replace(problem, data=replace(problem.data, **changes))
    last = solve(method, problem, lambda x: MATRIX @ x, 40, realizations=100)[-1]
    values = last.delivery.values
    return last.round.proposal.model_error, np.abs(values.mean(axis=0) - TRUTH) / values.std(axis=0)


def test_nothing_is_learned_from_sound_data_even_far_out_in_the_prior():
    assert solved(SOUND)[0].covariance is None
    assert solved(SOUND + MATRIX @ np.full(5, 6.0))[0].covariance is None


def test_a_smooth_error_is_learned_and_keeps_the_spread_honest():
    error, distance = solved(SOUND + FLAW)
    assert np.sqrt(np.mean((0.1 * error.sd) ** 2)) == pytest.approx(1.5 * FLAW.std(), rel=0.5)
    assert distance.max() < 3
    assert solved(SOUND + FLAW, replace(KERNEL, learns_error=False))[1].max() > 5


@pytest.mark.slow
def test_the_error_grows_by_degrees_with_the_flaw():
    shares = [solved(SOUND + size * FLAW)[0].share for size in np.linspace(0.05, 0.2, 5)]
    assert shares == sorted(shares)
    assert (shares[0], shares[-1]) == pytest.approx((0, 1), abs=0.05)
    assert any(0.1 < share < 0.9 for share in shares)


def test_blunders_and_a_shifted_site_are_named_and_do_no_harm():
    error, distance = solved(SOUND + 2 * (SITE == 4) + 3 * np.isin(np.arange(240), [7, 150]))
    assert (error.outliers.blunders.tolist(), set(SITE[error.outliers.offsets])) == ([7, 150], {4})
    assert not error.share
    assert distance.max() < 3


def test_a_stated_variance_is_a_floor_that_leaves_nothing_to_learn():
    noisy = SOUND + np.random.default_rng(2).normal(size=240)
    assert solved(noisy)[0].sd.mean() == pytest.approx(10, rel=0.2)
    assert solved(noisy, model_error_variance=np.full(240, 1.5))[0].covariance is None


@pytest.mark.slow
def test_a_record_is_not_fitted_by_its_wiggles_at_the_cost_of_its_course():
    """The model gets the quick part of the response wrong, so its wiggles mislead."""
    rng, times = np.random.default_rng(0), np.arange(500.0)
    slow, quick = np.sin(times / 25), np.convolve(rng.normal(size=503), [0.25] * 4, "valid") / 2
    observed = 1.5 * slow + 0.3 * quick + 0.3 * np.sin(times / 9) + 0.02 * rng.normal(size=500)
    layout = Layout.of_series(*np.zeros((2, 500), int), times)
    problem = standard(1, observed, 0.02, layout)
    last = solve(KERNEL, problem, lambda x: x[0] * (slow + quick), 100)[-1]
    best = np.linalg.lstsq((slow + quick)[:, None], observed)[1][0]
    assert np.median(np.sum((real_outputs(last) - observed) ** 2, axis=1)) < 1.3 * best
    assert last.delivery.values.std() > 10 * 0.02 / np.linalg.norm(slow + quick)


def swings_of(simulated, error_size):
    """The weights of one site's swing, whose first 20 outputs are data: (outputs, patterns)."""
    layout = Layout.of_series(*np.zeros((2, 30), int), np.arange(30.0))
    shapes = shapes_of(layout, simulated, np.arange(30) < 20, error_size)
    return shapes.patterns[:, shapes.shape == SWING].toarray()


def test_the_swing_beyond_a_record_is_not_told_by_the_data_but_still_varies():
    simulated = np.r_[np.tile([1.0, -1.0], 10), -np.arange(1.0, 11)]
    within, beyond = swings_of(50 + simulated, 0.1).T
    np.testing.assert_allclose(within, simulated.clip(-1, 1))
    np.testing.assert_allclose(beyond, simulated - simulated.clip(-1, 1))


def test_a_steady_record_does_not_make_the_error_many_times_a_later_drawdown():
    drawdown = np.r_[1e-6 * np.sin(np.arange(20)), np.arange(10.0)]
    sd = 0.5 * np.linalg.norm(swings_of(50 - drawdown, 0.5), axis=1)
    np.testing.assert_allclose(sd[20:], drawdown[20:], atol=1e-4)
