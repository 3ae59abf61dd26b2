"""The stored form of a guide. The keys in this module are the format."""

from scipy.sparse import csr_array

from ..prior.expansion import Expansion
from ..surrogate.guide import Guide
from ..surrogate.guide.flow_guide import FlowGuide
from ..surrogate.guide.flow_model import Boundaries, Cells, Connections, FlowModel, Steps
from ..surrogate.guide.gains import Gains
from ..surrogate.guide.inputs import Inputs, Reference
from ..surrogate.guide.jacobian import JacobianGuide
from ..surrogate.guide.terms import GuideTerms
from .tree import Tree

_KEYS: dict[type, tuple[str, ...]] = {
    Inputs: ("factor", "powers", "offset", "addends", "lowest", "highest"),
    Reference: ("native", "is_log"),
    Cells: (
        *("top", "bottom", "area", "layer", "centres", "has_water_table"),
        *("elastic_storage", "drainable_storage", "starting_heads"),
    ),
    Connections: ("first", "second", "is_horizontal", "area", "lengths", "conductivities"),
    Boundaries: ("cell", "account", "rate", "conductance", "stage", "floor", "ceiling"),
    Steps: ("end", "is_steady", "period"),
    FlowModel: ("reference", "cells", "connections", "boundaries", "active", "accounts", "steps"),
    FlowGuide: ("model", "readout"),
    JacobianGuide: ("matrix",),
}
_KINDS: dict[str, type] = {
    "inputs": Inputs,
    "reference": Reference,
    "cells": Cells,
    "connections": Connections,
    "boundaries": Boundaries,
    "steps": Steps,
    "flow model": FlowModel,
    "flow guide": FlowGuide,
    "jacobian": JacobianGuide,
}


def guide_tree(terms: GuideTerms) -> Tree:
    return {
        "guide": _tree(terms.guide),
        "gain": terms.gains.gain,
        "error_with": terms.gains.error_with,
        "error_without": terms.gains.error_without,
        "level": terms.level,
        "of_runs": terms.of_runs,
        "centre": terms.centre,
    }


def guide_from(tree: Tree, basis: Expansion) -> GuideTerms:
    guide: Guide = _part_from(tree["guide"])  # type: ignore[assignment]
    gains = Gains(tree["gain"], tree["error_with"], tree["error_without"])
    return GuideTerms(guide, gains, tree["level"], basis, tree["of_runs"], tree["centre"])


def _tree(part: object) -> object:
    if isinstance(part, csr_array):
        return {
            "kind": "sparse",
            "rows": (part.data, part.indices, part.indptr),
            "shape": part.shape,
        }
    for name, kind in _KINDS.items():
        if isinstance(part, kind):
            return {"kind": name} | {key: _tree(getattr(part, key)) for key in _KEYS[kind]}
    return part


def _part_from(tree: object) -> object:
    if not isinstance(tree, dict):
        return tree
    if tree["kind"] == "sparse":
        return csr_array(tuple(tree["rows"]), tuple(tree["shape"]))
    kind = _KINDS[tree["kind"]]
    return kind(**{key: _part_from(tree[key]) for key in _KEYS[kind]})
