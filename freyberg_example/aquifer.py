"""The one-layer Freyberg aquifer in FloPy. Metres and days; rows and columns count from 1 here.

The figures are from Freyberg (1988), Hunt, Fienen and White (2020) and the GMDSI tutorial model.
"""

import calendar
from pathlib import Path
from typing import Any

import flopy
import numpy as np
from scipy.interpolate import RegularGridInterpolator

ROWS, COLUMNS, CELL = 40, 20, 250.0
MEAN_K = 11.1
K_FILE, HEADS_FILE = "k.txt", "heads.csv"
OBSERVED = [
    *((3, 16), (3, 10), (4, 9), (10, 2), (14, 11), (16, 17), (22, 11)),
    *((23, 16), (25, 5), (27, 7), (30, 16), (34, 8), (35, 11)),
]
_PUMPED = [(10, 17), (12, 14), (21, 15), (27, 11), (30, 7), (35, 13)]
UNOBSERVED = [*_PUMPED, (2, 3), (7, 12), (16, 2), (18, 10), (31, 3), (38, 10)]
_LATE_WELL, _LATE_PERIOD = (25, 5), 12
_RIVER_COLUMN = 16
_INACTIVE = [  # first and last row, first and last column
    *((9, 9, 5, 7), (10, 21, 5, 8), (22, 22, 5, 6), (23, 23, 6, 6)),
    *((33, 40, 1, 1), (34, 40, 2, 2), (35, 40, 3, 3), (36, 40, 4, 4), (38, 40, 5, 5)),
    *((36, 40, 20, 20), (38, 40, 19, 19), (39, 40, 18, 18), (40, 40, 17, 17)),
]
_BOTTOM = RegularGridInterpolator(
    ([1, 11, 21, 31, 40], [1, 7, 13, 20]),
    np.array([[9, 7, 5, 6], [13, 9, 3, 3], [8, 5, 2, 2], [6, 5, 1, 1], [5, 4, 0, 1]], float),
)


def active_cells() -> np.ndarray:
    active = np.ones((ROWS, COLUMNS), int)
    for top, bottom, left, right in _INACTIVE:
        active[top - 1 : bottom, left - 1 : right] = 0
    return active


def write_model(
    folder: Path, cells: dict[str, tuple[int, int]], pumping: float = 1.0, recharge: float = 1.0
) -> Any:
    """Writes the simulation, with heads saved at the named cells, and returns its grid.
    `pumping` and `recharge` scale the stresses."""
    months = [
        calendar.monthrange(year, month)[1] for year in (2016, 2017) for month in range(1, 13)
    ]
    simulation = flopy.mf6.MFSimulation(
        "freyberg", sim_ws=folder, verbosity_level=0, write_headers=False
    )
    flopy.mf6.ModflowTdis(
        simulation,
        time_units="days",
        nper=25,
        perioddata=[(days, 1, 1.0) for days in (3652.5, *months)],
    )
    # The presets close more loosely than the 1 cm noise of the paper.
    flopy.mf6.ModflowIms(
        simulation,
        print_option="none",
        outer_dvclose=1e-5,
        outer_maximum=100,
        inner_dvclose=1e-6,
        inner_maximum=200,
        linear_acceleration="bicgstab",
    )
    model = flopy.mf6.ModflowGwf(simulation, modelname="freyberg", newtonoptions="under_relaxation")
    bottom = _BOTTOM(tuple(np.mgrid[1 : ROWS + 1, 1 : COLUMNS + 1]))
    flopy.mf6.ModflowGwfdis(
        model,
        nrow=ROWS,
        ncol=COLUMNS,
        delr=CELL,
        delc=CELL,
        top=45.0,
        botm=[bottom],
        idomain=[active_cells()],
        nogrb=True,
    )
    flopy.mf6.ModflowGwfic(model, strt=36.0)
    flopy.mf6.ModflowGwfnpf(
        model, icelltype=1, k={"filename": K_FILE, "data": np.full((1, ROWS, COLUMNS), MEAN_K)}
    )
    flopy.mf6.ModflowGwfsto(model, iconvert=1, sy=0.01, ss=1e-6, transient={0: True})
    _add_stresses(model, pumping, recharge)
    _add_river(model)
    sites = [(name, "head", _cell(*cell)) for name, cell in cells.items()]
    flopy.mf6.ModflowUtlobs(model, digits=10, continuous={HEADS_FILE: sites})
    simulation.write_simulation(silent=True)
    np.savetxt(folder / K_FILE, np.full((ROWS, COLUMNS), MEAN_K), fmt="%.6e")
    return model.modelgrid


def _cell(row: int, column: int) -> tuple[int, int, int]:
    return 0, row - 1, column - 1


def _add_stresses(model: Any, pumping: float, recharge: float) -> None:
    wettest, driest, april = 1.45e-4, 6e-6, 3
    season = np.cos(2 * np.pi * (np.arange(24) - april) / 12)
    rates = [7.6e-5, *((wettest + driest) / 2 + (wettest - driest) / 2 * season)]
    flopy.mf6.ModflowGwfrcha(
        model, recharge={period: float(rate * recharge) for period, rate in enumerate(rates)}
    )

    def wells(rate: float, late: float) -> list[tuple[tuple[int, int, int], float]]:
        return [(_cell(*cell), -rate * pumping) for cell in _PUMPED] + [
            (_cell(*_LATE_WELL), -late * pumping)
        ]

    periods = {0: wells(150, 0), 1: wells(300, 0), _LATE_PERIOD - 1: wells(300, 550)}
    flopy.mf6.ModflowGwfwel(model, stress_period_data=periods)
    flopy.mf6.ModflowGwfghb(
        model, stress_period_data=[(_cell(ROWS, column), 33.5, 70.0) for column in range(6, 16)]
    )


def _add_river(model: Any) -> None:
    reaches, links = [], []
    for reach, bed in enumerate(np.linspace(34.0, 33.5, ROWS)):
        neighbours = [reach - 1] * (reach > 0) + [-(reach + 1)] * (reach < ROWS - 1)
        cell = _cell(reach + 1, _RIVER_COLUMN)
        reaches.append((reach, cell, CELL, 5.0, 5e-5, bed, 1.0, 0.1, 0.03, len(neighbours), 1.0, 0))
        links.append((reach, *neighbours))
    flopy.mf6.ModflowGwfsfr(
        model,
        unit_conversion=86400.0,
        nreaches=ROWS,
        packagedata=reaches,
        connectiondata=links,
        perioddata={0: [(0, "inflow", 500.0)]},
    )
