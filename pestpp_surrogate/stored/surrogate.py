"""The format of a saved surrogate. The keys here and in numerics.py are the format."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints
from ..files import replacing
from ..inverse.error.model_error import ModelError
from ..inverse.layout import Layout
from ..inverse.problem import Data, Measurements
from ..pest.observations import Observations
from ..pest.parameters import Parameters
from ..prior.latent import LatentPrior
from ..surrogate.blend import Blend
from ..surrogate.guide.terms import GuideTerms
from .format_1.surrogate import Format1Predictor
from .learned_error import model_error_from, model_error_tree
from .numerics import expansion_from, prior_from, prior_tree, surrogate_from, surrogate_tree
from .tree import Tree, reading_tree, write_tree


@dataclass(frozen=True)
class Saved:
    """A trained surrogate, with all that is needed to predict, or to condition it on other data."""

    parameters: Parameters
    columns: Ints
    """The parameters that vary."""
    clipped: bool
    prior: LatentPrior
    observations: Observations
    weights: Floats
    noise_sd: Floats
    """Of the draws that perturb the data."""
    data: Data
    measurements: Measurements
    seed: int
    labels: list[str]
    prior_values: Floats
    """Of the labelled realizations."""
    kinds: tuple[str, ...]
    learns_error: bool
    predictor: Blend | Format1Predictor
    model_error: ModelError = field(default_factory=ModelError)
    """As the job last learned it. Absent before format 3."""
    original: bytes = b""
    """The file itself, if it is of format 1."""

    @property
    def guide(self) -> GuideTerms | None:
        return self.predictor.guide if isinstance(self.predictor, Blend) else None

    @property
    def guided_data(self) -> int:
        return int(self.guide.gains.is_used[self.data.weighted].sum()) if self.guide else 0


def write_surrogate(path: Path, saved: Saved) -> None:
    if isinstance(saved.predictor, Format1Predictor):
        with replacing(path) as stream:
            stream.write(saved.original)
        return
    parameters, data, layout, found = (
        saved.parameters,
        saved.data,
        saved.data.layout,
        saved.measurements,
    )
    tree = {
        "parameters": {
            "table": parameters.table,
            "group_order": parameters.group_order,
            "enforce_tied_bounds": parameters.enforce_tied_bounds,
        },
        "columns": saved.columns,
        "clipped": saved.clipped,
        "prior": prior_tree(saved.prior),
        "observations": {
            "table": saved.observations.table,
            "group_order": saved.observations.group_order,
        },
        "weights": saved.weights,
        "noise_sd": saved.noise_sd,
        "data": {
            "observed": data.observed,
            "sd": data.sd,
            "layout": {
                "families": layout.families,
                "series": layout.series,
                "times": layout.times,
                "places": layout.places,
                "sites": layout.sites,
            },
            "lower": data.lower,
            "upper": data.upper,
            "correlated": data.correlated,
            "model_error_variance": data.model_error_variance,
            "log": data.log,
            "sqrt": data.root,
            "free": data.free,
            "priority": data.priority,
            "overweight": data.overweight,
        },
        "measurements": {"columns": found.columns, "values": found.values, "sd": found.sd},
        "seed": saved.seed,
        "labels": saved.labels,
        "prior_values": saved.prior_values,
        "kinds": saved.kinds,
        "learns_error": saved.learns_error,
        "surrogate": surrogate_tree(saved.predictor),
        "model_error": model_error_tree(saved.model_error),
    }
    write_tree(path, "surrogate", tree)


def read_surrogate(path: Path) -> Saved:
    with reading_tree(path, "surrogate") as (version, tree):
        if version == 1:
            return _of_format_1(tree, path.read_bytes())
        data = tree["data"]
        stored = data["layout"]
        parts = (
            "families",
            "series",
            "times",
            "places",
            "sites" if "sites" in stored else "series",
        )
        layout = Layout(*(stored[key] for key in parts))
        keys = ("observed", "sd", "lower", "upper", "correlated", "model_error_variance", "log")
        return Saved(
            parameters=_parameters_from(tree["parameters"]),
            columns=tree["columns"],
            clipped=tree["clipped"],
            prior=prior_from(tree["prior"]),
            observations=_observations_from(tree["observations"]),
            weights=tree["weights"],
            noise_sd=tree["noise_sd"],
            data=Data(
                **{key: data[key] for key in keys},
                layout=layout,
                root=data["sqrt"],
                free=data["free"],
                priority=data.get("priority", 1.0),
                overweight=data.get("overweight", 1.0),
            ),
            measurements=_measurements_from(tree["measurements"]),
            seed=tree["seed"],
            labels=tree["labels"],
            prior_values=tree["prior_values"],
            kinds=tuple(tree["kinds"]),
            learns_error=tree["learns_error"],
            predictor=surrogate_from(tree["surrogate"]),
            model_error=model_error_from(tree["model_error"]) if version > 2 else ModelError(),
        )


def _of_format_1(tree: Tree, original: bytes) -> Saved:
    conditioning = tree["conditioning"]
    space, noise, extras, weights = (
        conditioning[key] for key in ("space", "noise", "extras", "weights")
    )
    parameters, columns = _parameters_from(space["parameters"]), space["columns"]
    observations, expansion = (
        _observations_from(conditioning["observations"]),
        expansion_from(space["expansion"]),
    )
    prior_values = expansion.expand(tree["anchors"])
    unbounded = (np.full(len(columns), far) for far in (-np.inf, np.inf))
    bounds = (parameters.transform(bound[columns], columns) for bound in parameters.bounds)
    lower, upper = bounds if space["clipped"] else unbounded
    fixed = prior_values[:, len(parameters.adjustable) :].round(10)
    sd = np.divide(1.0, weights, out=np.full(len(weights), np.nan), where=weights > 0)
    layout = Layout.unknown(pd.factorize(observations.table["obgnme"])[0])
    limits = observations.satisfying(np.full(len(weights), np.nan))
    data = replace(
        Data.plain(observations["obsval"], sd, layout),
        lower=limits[0],
        upper=limits[1],
        correlated=noise["correlated"],
        model_error_variance=extras["model_error_variance"],
        log=extras["log"],
        root=extras["root"],
        free=~(extras["log"] | extras["root"]),
    )
    return Saved(
        parameters=parameters,
        columns=columns,
        clipped=space["clipped"],
        prior=LatentPrior(expansion, space["groups"], lower, upper, fixed),
        observations=observations,
        weights=weights,
        noise_sd=noise["sd"],
        data=data,
        measurements=_measurements_from(extras["measurements"]),
        seed=noise["seed"],
        labels=tree["labels"],
        prior_values=prior_values,
        kinds=("networks", "kernel"),
        learns_error=False,
        predictor=Format1Predictor(tree["trained"]),
        original=original,
    )


def _parameters_from(tree: Tree) -> Parameters:
    return Parameters(tree["table"], tree["group_order"], tree["enforce_tied_bounds"])


def _observations_from(tree: Tree) -> Observations:
    return Observations(tree["table"], tree["group_order"])


def _measurements_from(tree: Tree) -> Measurements:
    return Measurements(tree["columns"], tree["values"], tree["sd"])
