"""What was learned of the model's error, and how it enters the likelihood."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...arrays import Floats, Ints
from ..likelihood import Likelihood
from ..problem import Data, Draws, Problem
from .outliers import Outliers
from .residual_distribution import ErrorCovariance
from .sizes import ShapeSizes


@dataclass(frozen=True)
class ModelError:
    """Positions are among the weighted observations, and variances in units of their noise."""

    covariance: ErrorCovariance | None = None
    """That the likelihood allows, if it is more than the noise."""
    fitted: Floats | None = None
    """The outputs that a good fit would then give."""
    share: float = 0.0
    """How far the evidence supports an error of the model, from 0 to 1."""
    sd: Floats | float = 0.0
    """Of that error."""
    sizes: ShapeSizes | None = None
    """The next iteration starts from them."""
    outliers: Outliers | None = None
    absent: Ints = field(default_factory=lambda: np.zeros(0, int))
    """Observations that the runs give no value for. They are excluded."""
    met_if_missing: Ints = field(default_factory=lambda: np.zeros(0, int))
    """As in `Likelihood`."""
    runs: int = 0
    """How many it was learned from."""

    def rescaled(self, factor: Floats) -> "ModelError":
        """For a noise whose sd is smaller by this factor, (observations,). It is to be learned anew
        at the next iteration."""
        outliers = self.outliers
        return replace(
            self,
            covariance=self.covariance and self.covariance.beyond_noise_times(factor**2),
            sd=self.sd * factor,
            sizes=None,
            outliers=outliers
            and replace(outliers, covariance=outliers.covariance.beyond_noise_times(factor**2)),
        )

    def directions(self, problem: Problem) -> float:
        """The misfit of a good fit, but no more than there are terms to inform. A likelihood that
        allows for correlated errors counts the data as fewer, and gives less than their number."""
        count = float(len(problem.data.weighted))
        if self.covariance is not None:
            count = float(np.minimum((1 + self.sd**2) / self.covariance.white, 1.0).sum())
        return max(min(problem.prior.terms, count), 1.0)

    def centre(self, data: Data) -> Floats:
        return data.observed[data.weighted] if self.fitted is None else self.fitted

    def noise(self, count: int) -> ErrorCovariance:
        """With outliers and absent data, but without the model's error."""
        found = self.outliers or Outliers.none(count)
        return found.covariance.without(np.isin(np.arange(count), self.absent))

    def added_to(self, likelihood: Likelihood) -> Likelihood:
        return replace(
            likelihood,
            error=self.covariance,
            absent=self.absent,
            met_if_missing=self.met_if_missing,
        )

    def plain_draw(self, problem: Problem) -> Draws:
        """One realization with no draw of anything."""
        draws = problem.draws(np.zeros(1, int), randomized=False)
        return replace(draws, likelihood=self.added_to(draws.likelihood))

    def draws(self, problem: Problem, realizations: Ints, extras: int = 0) -> Draws:
        """Each realization gets a draw of the error too."""
        draws = problem.draws(realizations, extras=extras)
        likelihood = self.added_to(draws.likelihood)
        if self.covariance is not None:
            white, patterns = self.covariance.white, self.covariance.patterns
            errors = problem.normal(5, draws, len(white)) * np.sqrt((white - 1).clip(0))
            errors += problem.normal(8, draws, patterns.shape[1]) @ patterns.T
            likelihood = likelihood.shifted(likelihood.from_noise(errors))
        return replace(draws, likelihood=likelihood)
