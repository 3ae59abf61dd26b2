"""Migrates a round of format 2."""

import numpy as np
import scipy.sparse

from ...arrays import Floats, Ints
from ...inverse.error.model_error import ModelError
from ...inverse.error.outliers import Outliers
from ...inverse.error.residual_distribution import ErrorCovariance
from ..tree import Tree


def model_error_of_format_2(old: Tree) -> ModelError:
    """It held dense blocks of the model's error and the outliers together."""
    if not old["blocks"]:
        return ModelError()
    count = len(old["sd"])
    patterns = scipy.sparse.hstack([_root(rows, block, count) for rows, block in old["blocks"]])
    covariance = ErrorCovariance(np.ones(count), patterns.tocsr())
    is_odd = np.isin(np.arange(count), np.r_[old["blunders"], old["offsets"]])
    noise = ErrorCovariance.independent(np.where(is_odd, covariance.variance - old["sd"] ** 2, 1.0))
    return ModelError(
        covariance,
        share=float(old["sd"].any()),
        sd=old["sd"],
        outliers=Outliers(noise, old["blunders"], old["offsets"]),
    )


def _root(rows: Ints, block: Floats, count: int) -> scipy.sparse.csr_array:
    size, axes = np.linalg.eigh(block)
    kept = size > 1e-6
    placing = scipy.sparse.eye_array(count, format="csr")[:, rows]
    return placing @ scipy.sparse.csr_array(axes[:, kept] * np.sqrt(size[kept]))
