"""The stored form of what was learned of the model's error. The keys here are the format."""

import scipy.sparse

from ..inverse.error.model_error import ModelError
from ..inverse.error.outliers import Outliers
from ..inverse.error.residual_distribution import ErrorCovariance
from ..inverse.error.sizes import ShapeSizes
from .tree import Tree


def model_error_tree(error: ModelError) -> Tree:
    sizes, outliers = error.sizes, error.outliers
    return {
        "covariance": error.covariance and _covariance_tree(error.covariance),
        "fitted": error.fitted,
        "share": error.share,
        "sd": error.sd,
        "sizes": sizes and {"shapes": sizes.shapes, "sites": sizes.sites},
        "outliers": outliers
        and {
            "covariance": _covariance_tree(outliers.covariance),
            "blunders": outliers.blunders,
            "offsets": outliers.offsets,
        },
        "absent": error.absent,
        "met_if_missing": error.met_if_missing,
        "runs": error.runs,
    }


def model_error_from(tree: Tree) -> ModelError:
    sizes, outliers = tree["sizes"], tree["outliers"]
    return ModelError(
        covariance=tree["covariance"] and _covariance_from(tree["covariance"]),
        fitted=tree["fitted"],
        share=tree["share"],
        sd=tree["sd"],
        sizes=sizes and ShapeSizes(sizes["shapes"], sizes["sites"]),
        outliers=outliers
        and Outliers(
            _covariance_from(outliers["covariance"]), outliers["blunders"], outliers["offsets"]
        ),
        absent=tree["absent"],
        met_if_missing=tree.get("met_if_missing", tree["absent"][:0]),
        runs=tree["runs"],
    )


def _covariance_tree(covariance: ErrorCovariance) -> Tree:
    patterns = covariance.patterns
    return {
        "white": covariance.white,
        "patterns": patterns.shape[1],
        "entries": patterns.data,
        "columns": patterns.indices,
        "row_starts": patterns.indptr,
        "shared": covariance.shared,
    }


def _covariance_from(tree: Tree) -> ErrorCovariance:
    parts = tree["entries"], tree["columns"], tree["row_starts"]
    shape = len(tree["white"]), tree["patterns"]
    return ErrorCovariance(tree["white"], scipy.sparse.csr_array(parts, shape), tree.get("shared"))
