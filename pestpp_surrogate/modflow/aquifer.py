"""The active cells of a MODFLOW 6 model, with their storage and their connections."""

import numpy as np
from scipy.sparse import csr_array

from ..arrays import Floats, Ints
from ..surrogate.guide.flow_model import Cells, Connections
from ..surrogate.guide.inputs import Inputs
from .grids import Links, Mesh
from .simulation import Simulation


def cells_of(simulation: Simulation, mesh: Mesh) -> Cells:
    active, storage = np.flatnonzero(mesh.is_active), simulation.package("sto")
    start = simulation.inputs(simulation.package("ic").strt)
    elastic = drainable = start.like(0.0)
    if storage is not None:
        thickness = (mesh.top - mesh.bottom).clip(1e-30)
        converts = storage.iconvert.has_data() and simulation.plain(storage.iconvert) != 0
        saturation = np.where(
            converts, ((start.reference - mesh.bottom) / thickness).clip(0.05, 1), 1
        )
        if storage.ss.has_data():
            size = mesh.area * (1.0 if storage.storagecoefficient.get_data() else thickness)
            elastic = simulation.inputs(storage.ss).scaled(size * saturation)
        if storage.sy.has_data():
            drainable = simulation.inputs(storage.sy).scaled(mesh.area * converts)
    has_water_table = simulation.plain(simulation.package("npf").icelltype) != 0
    return Cells(
        top=mesh.top[active],
        bottom=mesh.bottom[active],
        area=mesh.area[active],
        layer=mesh.layer[active],
        centres=mesh.centres[active],
        has_water_table=has_water_table[active],
        elastic_storage=elastic.take(active),
        drainable_storage=drainable.take(active),
        starting_heads=start.take(active),
    )


def connections_of(simulation: Simulation, mesh: Mesh) -> Connections:
    """Harmonic means, as in MODFLOW. A horizontal one takes K or K22, whichever lies nearer its
    direction."""
    flow, active = simulation.package("npf"), np.flatnonzero(mesh.is_active)
    links = mesh.links.take(mesh.is_active[mesh.links.first] & mesh.is_active[mesh.links.second])
    k = simulation.inputs(flow.k)
    conductivities = [k]
    for name in ("k22", "k33"):
        own = simulation.inputs(getattr(flow, name)) if getattr(flow, name).has_data() else k
        is_ratio = own is not k and getattr(flow, f"{name}overk").get_data()
        conductivities.append(own.times(k) if is_ratio else own)

    east, north = np.nan_to_num(mesh.centres[links.second] - mesh.centres[links.first]).T
    angle = np.arctan2(north, east)
    if flow.angle1.has_data():
        angle -= np.radians(simulation.plain(flow.angle1))[links.first]
    direction = np.where(links.is_horizontal, np.cos(angle) ** 2 < 0.5, 2)
    cell, thickness = np.cumsum(mesh.is_active) - 1, mesh.top - mesh.bottom
    areas = [
        links.width * np.where(links.is_horizontal, thickness[ends], 1.0)
        for ends in (links.first, links.second)
    ]
    area, (crossed, barriers) = (areas[0] + areas[1]) / 2, _barriers(simulation, mesh, links)
    every = np.arange(len(area))
    entries: Floats = np.r_[
        links.first_length / areas[0], links.second_length / areas[1], 1 / area[crossed]
    ]
    columns = np.r_[
        direction * len(active) + cell[links.first],
        direction * len(active) + cell[links.second],
        3 * len(active) + np.arange(len(crossed)),
    ]
    shape = len(area), 3 * len(active) + len(crossed)
    return Connections(
        cell[links.first],
        cell[links.second],
        links.is_horizontal,
        area,
        csr_array((entries, (np.r_[every, every, crossed], columns)), shape),
        Inputs.joined([*(own.take(active) for own in conductivities), barriers]),
    )


def _barriers(simulation: Simulation, mesh: Mesh, links: Links) -> tuple[Ints, Inputs]:
    """The connections that the first barriers cross, and their hydraulic characteristics."""
    package = simulation.package("hfb")
    by_period = (package and package.stress_period_data.get_data()) or {}
    if (rows := by_period.get(min(by_period, default=0))) is None:
        return np.zeros(0, int), simulation.files.inputs(np.zeros(0))
    count = len(mesh.top)
    numbers = csr_array(
        (np.arange(len(links.first)) + 1, (links.first, links.second)), (count, count)
    )
    crossed = (numbers + numbers.T)[mesh.nodes(rows["cellid1"]), mesh.nodes(rows["cellid2"])] - 1
    values = simulation.files.inputs(rows["hydchr"])
    kept = np.flatnonzero((crossed >= 0) & (values.reference >= 0))
    return crossed[kept], values.take(kept)
