"""The stored form of a prior and of a trained surrogate. The keys in this module are the format."""

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..prior.completion import Completed
from ..prior.expansion import Block, Expansion
from ..prior.latent import LatentPrior
from ..prior.marginals import Marginal
from ..prior.regression import Regression
from ..surrogate.blend import Blend, FittedPatch
from ..surrogate.features import Features, Geometry, Part
from ..surrogate.kernel.function import Kernel
from ..surrogate.kernel.kernel_fit import KernelFit
from ..surrogate.kernel.tuning import Tuning
from ..surrogate.kind import Fit, PatchRuns
from ..surrogate.networks.layers import Networks
from ..surrogate.networks.localized import NetworkFit
from ..surrogate.training import Runs
from ..surrogate.transforms import Transforms
from .guide import guide_from, guide_tree
from .tree import Tree

_RUN_KEYS = ("values", "outputs", "realizations", "recent", "is_prior")


def runs_from(
    values: Floats, outputs: Floats, realizations: Ints, recent: Mask, is_prior: Mask | None = None
) -> Runs:
    """Before format 3, prior runs were not marked. They came first: a sixth of all, or 20."""
    if is_prior is None:
        is_prior = recent.all() | (np.arange(len(values)) < max(len(values) // 6, 20))
    return Runs(values, outputs, realizations, recent, is_prior)


def expansion_tree(expansion: Expansion) -> Tree:
    blocks = [{"columns": b.columns, "sd": b.sd, "modes": b.modes} for b in expansion.blocks]
    return {"mean": expansion.mean, "scale": expansion.scale, "blocks": blocks}


def expansion_from(tree: Tree) -> Expansion:
    blocks = [Block(b["columns"], b["sd"], b["modes"]) for b in tree["blocks"]]
    return Expansion(tree["mean"], tree["scale"], blocks)


def tuning_tree(tuning: Tuning) -> Tree:
    return {"kernel": _kernel_tree(tuning.kernel), "weights": tuning.weights}


def tuning_from(tree: Tree) -> Tuning:
    return Tuning(_kernel_from(tree["kernel"]), tree["weights"])


def transforms_tree(transforms: Transforms) -> Tree:
    return {
        "log": transforms.log,
        "sqrt": transforms.root,
        "origin": transforms.origin,
        "width": transforms.width,
    }


def transforms_from(tree: Tree) -> Transforms:
    return Transforms(tree["log"], tree["sqrt"], tree["origin"], tree["width"])


def prior_tree(prior: LatentPrior) -> Tree:
    covariance = prior.covariance
    return {
        "expansion": expansion_tree(covariance) if isinstance(covariance, Expansion) else None,
        "completed": _completed_tree(covariance) if isinstance(covariance, Completed) else None,
        "groups": prior.groups,
        "lower": prior.lower,
        "upper": prior.upper,
        "fixed": prior.fixed,
        "marginals": [
            {"columns": m.columns, "mean": m.mean, "sd": m.sd, "quantiles": m.quantiles}
            for m in prior.marginals
        ],
        "fields": prior.fields,
    }


def prior_from(tree: Tree) -> LatentPrior:
    return LatentPrior(
        expansion_from(tree["expansion"])
        if tree["expansion"]
        else _completed_from(tree["completed"]),
        groups=tree["groups"],
        lower=tree["lower"],
        upper=tree["upper"],
        fixed=tree["fixed"],
        marginals=[
            Marginal(m["columns"], m["mean"], m["sd"], m["quantiles"]) for m in tree["marginals"]
        ],
        fields=[(columns, coordinates) for columns, coordinates in tree["fields"]],
    )


def surrogate_tree(surrogate: Blend) -> Tree:
    geometry, runs = surrogate.geometry, surrogate.runs
    parts = [
        {"group": p.group, "columns": p.columns, "modes": p.modes, "bands": p.bands}
        for p in geometry.parts
    ]
    return {
        "geometry": {
            "parts": parts,
            "groups": geometry.groups,
            "sd": geometry.sd,
            "is_single": geometry.is_single,
        },
        "centre": surrogate.centre,
        "runs": {
            "values": runs.values,
            "outputs": runs.outputs,
            "realizations": runs.realizations,
            "recent": runs.recent,
            "is_prior": runs.is_prior,
        },
        "transforms": transforms_tree(surrogate.transforms),
        "noise_sd": surrogate.noise_sd,
        "basis": expansion_tree(surrogate.basis),
        "patches": [_patch_tree(patch) for patch in surrogate.patches],
        "unseen": surrogate.unseen,
        "tuning": tuning_tree(surrogate.tuning),
        "guide": surrogate.guide and guide_tree(surrogate.guide),
    }


def surrogate_from(tree: Tree) -> Blend:
    parts = [
        Part(p["group"], p["columns"], p["modes"], p["bands"]) for p in tree["geometry"]["parts"]
    ]
    groups, sd = tree["geometry"]["groups"], tree["geometry"]["sd"]
    geometry = Geometry(parts, groups, sd, tree["geometry"].get("is_single", len(sd) > 50_000))
    runs = runs_from(*(tree["runs"].get(key) for key in _RUN_KEYS))
    transforms = transforms_from(tree["transforms"])
    basis = expansion_from(tree["basis"])
    standard, eta = geometry.standardized(runs.values, tree["centre"]), basis.project(runs.outputs)
    patches, guide = [], tree.get("guide") and guide_from(tree["guide"], basis)
    eta -= guide.of_runs if guide else 0.0
    for patch, (span, block) in zip(tree["patches"], basis.spans(), strict=True):
        features = Features(geometry, patch["weights"], patch["localization"])
        seen = PatchRuns(
            features(standard),
            eta[:, span],
            block.sd,
            runs.realizations,
            runs.recent,
            _kernel_from(patch["kernel"]),
        )
        fits = {kind: _fit_from(kind, fit, seen) for kind, fit in patch["fits"].items()}
        patches.append(FittedPatch(features, seen, fits, patch["shares"]))
    return Blend(
        geometry=geometry,
        centre=tree["centre"],
        runs=runs,
        transforms=transforms,
        noise_sd=tree["noise_sd"],
        basis=basis,
        patches=patches,
        unseen=tree["unseen"],
        tuning=tuning_from(tree["tuning"]),
        guide=guide,
    )


def _patch_tree(patch: FittedPatch) -> Tree:
    return {
        "weights": patch.features.weights,
        "localization": patch.features.localization,
        "kernel": _kernel_tree(patch.runs.kernel),
        "fits": {kind: _fit_tree(fit) for kind, fit in patch.fits.items()},
        "shares": patch.shares,
    }


def _fit_tree(fit: Fit) -> Tree:
    """The kernel's fit follows from the runs alone."""
    if not isinstance(fit, NetworkFit):
        return {}
    return {
        "mixing": fit.mixing,
        "layers": fit.networks.layers,
        "gain": fit.gain,
        "nugget": fit.nugget,
    }


def _fit_from(kind: str, tree: Tree, runs: PatchRuns) -> Fit:
    if kind == "kernel":
        return KernelFit(runs)
    return NetworkFit(runs, tree["mixing"], Networks(*tree["layers"]), tree["gain"], tree["nugget"])


def _kernel_tree(kernel: Kernel) -> Tree:
    return {"amplitude": kernel.amplitude, "length": kernel.length, "nugget": kernel.nugget}


def _kernel_from(tree: Tree) -> Kernel:
    return Kernel(tree["amplitude"], tree["length"], tree["nugget"])


def _completed_tree(completed: Completed) -> Tree:
    layers = [
        {
            "children": r.children,
            "parents": r.parents,
            "coefficients": r.coefficients,
            "sd": r.sd,
        }
        for r in completed.layers
    ]
    return {
        "mean": completed.mean,
        "scale": completed.scale,
        "layers": layers,
        "axes": completed.axes,
        "axis_sd": completed.axis_sd,
        "other_sd": completed.other_sd,
    }


def _completed_from(tree: Tree) -> Completed:
    layers = [
        Regression(r["children"], r["parents"], r["coefficients"], r["sd"]) for r in tree["layers"]
    ]
    return Completed(
        tree["mean"], tree["scale"], layers, tree["axes"], tree["axis_sd"], tree["other_sd"]
    )
