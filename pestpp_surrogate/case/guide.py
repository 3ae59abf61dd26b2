"""Finds the guide of a case: a Jacobian that a setting names, or its own flow model, coarsened."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..errors import InputError, some
from ..modflow import Unreadable
from ..modflow.reading import ReadModel, read_model
from ..pest.control import ControlFile
from ..pest.matrices import read_matrix
from ..runs.model_run.model import Model
from ..surrogate.features import FEW_PARAMETERS
from ..surrogate.guide import Guide
from ..surrogate.guide.flow_guide import FlowGuide
from ..surrogate.guide.jacobian import JacobianGuide
from ..surrogate.guide.ties import tied_by_agreement
from ..text import locate
from .pool import Space
from .simulator import Simulator


@dataclass(frozen=True)
class GuideSource:
    description: str
    """What it is, or why there is none."""
    jacobian: JacobianGuide | None = None
    flow: ReadModel | None = None

    @property
    def exists(self) -> bool:
        return bool(self.jacobian or self.flow)

    def guide(self, values: Floats, outputs: Floats, table: pd.DataFrame) -> Guide | None:
        """The runs' `values` and `outputs` tie what no instruction does; `table` is as
        `tied_by_agreement` takes it, for all outputs."""
        if self.flow is None:
            return self.jacobian
        flow, untied = self.flow, np.diff(self.flow.readout.indptr) == 0
        tied = tied_by_agreement(flow.model, flow.sources, values, outputs, table[untied])
        return FlowGuide(flow.model, flow.readout + tied)


def load_jacobian(control: ControlFile, name: str) -> csr_array:
    """(observations, parameters) of the control file. As in PEST, a log parameter's column holds
    slopes by its logarithm."""
    path, where = locate(control.folder, name), f"setting jacobian: {name}"
    if not path.is_file():
        raise InputError(f"{where} does not exist. Name a .jco or .jcb file of PEST or pestpp-glm.")
    found, parameters = read_matrix(path), control.parameters
    rows = control.observations.names.get_indexer(pd.Index(found.rows, dtype=object))
    columns = parameters.names.get_indexer(pd.Index(found.columns, dtype=object))
    if not (rows >= 0).any() or not np.isin(columns, parameters.adjustable).any():
        raise InputError(
            f"{where} needs observations as its rows and adjustable parameters as its columns, but "
            f"has the rows {some(found.rows, 3)} and the columns {some(found.columns, 3)}. Name a "
            "Jacobian of this case."
        )
    entries = found.values.tocoo()
    row, column = rows[entries.row], columns[entries.col]
    kept = (row >= 0) & (column >= 0) & (entries.data != 0)
    if wrong := list(dict.fromkeys(parameters.names[column[kept & ~np.isfinite(entries.data)]])):
        raise InputError(f"{where} has slopes that are no numbers, for {some(wrong)}. Mend them.")
    shape = len(control.observations.names), len(parameters.names)
    return csr_array((entries.data[kept], (row[kept], column[kept])), shape)


def find_guide(simulator: Simulator, space: Space, jacobian: csr_array | None) -> GuideSource:
    settings, adjustable = simulator.settings, space.latent.adjustable
    if not settings.guide:
        return GuideSource("none, as asked")
    if len(space.columns) <= FEW_PARAMETERS:
        return GuideSource("none is needed for so few parameters")
    if jacobian is not None:
        own = csr_array(jacobian[:, space.columns])
        return GuideSource(
            f"the Jacobian {settings.jacobian}, with slopes for {_count(own.indices, adjustable)}",
            jacobian=JacobianGuide(own),
        )
    if not isinstance(simulator.model, Model):
        return GuideSource("none, since the model is a function; the setting jacobian gives one")
    centre = space.latent.values(np.zeros((1, space.latent.terms)))
    try:
        flow = read_model(
            simulator.control.folder,
            simulator.model,
            simulator.folder,
            space.parameters,
            space.columns,
            space.native(centre)[0, space.columns],
        )
    except Unreadable as reason:
        return GuideSource(f"none, since {reason}")
    cells = len(flow.model.cells.top)
    size = f"{cells:,} cells" + f" (of your {flow.active_cells:,})" * (cells < flow.active_cells)
    text = f"a flow model of {size}, read from your MODFLOW 6 files, with the effects of "
    text += _count(flow.model.acted_on_by, adjustable)
    return GuideSource(text + f"; it lacks {some(flow.left_out)}" * bool(flow.left_out), flow=flow)


def _count(columns: Ints, adjustable: int) -> str:
    return f"{np.sum(np.unique(columns) < adjustable):,} of the {adjustable:,} parameters"
