"""The sampler with a guide, against a posterior that is known."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from arrays_only import KERNEL, standard

from pestpp_surrogate.inverse.solve import solve
from pestpp_surrogate.surrogate.guide.terms import Guidance

DATA, SCALE, NOISE = 40, 0.3, 0.05


@dataclass(frozen=True)
class Scaled:
    """Each output is a parameter of its own, times a factor that the last one sets for all."""

    columns: np.ndarray

    @property
    def known(self):
        return self.columns >= 0

    def outputs(self, values):
        return np.exp(SCALE * values[-1]) * values[self.columns]

    def slopes(self, values, weights):
        own = np.exp(SCALE * values[-1]) * np.eye(DATA)[self.columns]
        return weights @ np.c_[own, SCALE * self.outputs(values)]

    def take(self, columns):
        return Scaled(self.columns[columns])


@pytest.mark.slow
def test_the_posterior_does_not_drift_to_where_the_outputs_are_most_sensitive(monkeypatch):
    observed, guide = np.random.default_rng(0).standard_normal(DATA), Scaled(np.arange(DATA))
    problem = standard(DATA + 1, observed, NOISE)
    problem = replace(problem, guidance=Guidance(guide, problem.prior))
    grid = np.linspace(-4, 4, 801)
    variance = np.exp(2 * SCALE * grid) + NOISE**2
    density = np.exp(-(grid**2 + observed @ observed / variance + DATA * np.log(variance)) / 2)
    exact = np.average(grid, weights=density)

    def found():
        return solve(KERNEL, problem, guide.outputs, 70)[-1].delivery.values[:, -1].mean()

    assert found() == pytest.approx(exact, abs=0.4)
    monkeypatch.setattr("pestpp_surrogate.inverse.auto.method.occam_shift", lambda _: None)
    assert found() > exact + 2
