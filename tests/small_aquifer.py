"""A small MODFLOW 6 model with every kind of boundary, as a PEST set-up on any kind of grid."""

import re
import subprocess

import flopy
import numpy as np
import pandas as pd
import pyemu
from flopy.utils.gridutil import get_disu_kwargs

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.runs.protocol import Request

SIZE, WIDTH, PERIODS = 8, 100.0, [(1.0, 1, 1.0), (30.0, 3, 1.5), (30.0, 1, 1.0), (60.0, 1, 1.0)]
SINGLES = {  # Each value is found in the files that FloPy writes, and becomes a parameter.
    "kv": 0.0511,
    "ss": 2.11e-4,
    "sy": 0.111,
    "rain": 1.11,
    "pump": -311.0,
    "river": 2.11,
    "drain": 411.0,
    "edge": 51.1,
    "fault": 0.0211,
    "evaporation": 3.11e-4,
}
WELLS = [(0, 1, 1), (0, 3, 5), (0, 6, 2), (1, 2, 3), (1, 5, 5)]


def write_model(folder, grid="dis", size=SIZE, datum=0.0, stream=False, arrays=False):
    sim = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(sim, nper=len(PERIODS), perioddata=PERIODS)
    flopy.mf6.ModflowIms(sim, complexity="complex", outer_dvclose=1e-6, inner_dvclose=1e-7)
    model = flopy.mf6.ModflowGwf(sim, modelname="flow", newtonoptions="")
    widths, top, bottoms = np.full(size, WIDTH * SIZE / size), datum + 30, [datum + 5, datum - 15]
    shape = {"dis": (2, size, size), "disv": (2, size**2), "disu": (2 * size**2,)}[grid]
    if grid == "dis":
        flopy.mf6.ModflowGwfdis(
            model, nlay=2, nrow=size, ncol=size, delr=widths, delc=widths, top=top, botm=bottoms
        )
    elif grid == "disv":
        corners = np.arange((size + 1) ** 2).reshape(size + 1, -1)
        step, squares = widths[0], enumerate(np.ndindex(size, size))
        flopy.mf6.ModflowGwfdisv(
            model,
            nlay=2,
            ncpl=size**2,
            top=top,
            botm=bottoms,
            vertices=[(n, j * step, -i * step) for (i, j), n in np.ndenumerate(corners)],
            cell2d=[
                (
                    n,
                    (j + 0.5) * step,
                    -(i + 0.5) * step,
                    4,
                    *corners[[i, i, i + 1, i + 1], [j, j + 1, j + 1, j]],
                )
                for n, (i, j) in squares
            ],
        )
    else:
        flopy.mf6.ModflowGwfdisu(
            model, **get_disu_kwargs(2, size, size, widths, widths, top, bottoms)
        )

    def cell(layer, row, column, scaled=True):
        row, column = (n * size // SIZE if scaled else n for n in (row, column))
        return tuple(map(int, np.unravel_index((layer * size + row) * size + column, shape)))

    upper = np.repeat([1, 0], size**2).reshape(shape)
    flopy.mf6.ModflowGwfic(model, strt=datum + 20)
    k = {"filename": "k.txt", "data": np.ones(shape), "factor": 2.0}
    flopy.mf6.ModflowGwfnpf(model, icelltype=upper, k=k, k33=SINGLES["kv"])
    flopy.mf6.ModflowGwfsto(
        model,
        iconvert=upper,
        ss=SINGLES["ss"],
        sy=SINGLES["sy"],
        steady_state={0: True},
        transient={1: True},
    )
    every = [cell(0, row, column, False) for row in range(size) for column in range(size)]
    if arrays:
        add_arrays(model, top)
    else:
        flopy.mf6.ModflowGwfrch(
            model,
            auxiliary="wet",
            auxmultname="wet",
            stress_period_data={
                period: [(at, rate, SINGLES["rain"]) for at in every]
                for period, rate in ((0, 1e-3), (2, 3e-4))
            },
        )
        flopy.mf6.ModflowGwfevt(
            model,
            nseg=1,
            stress_period_data=[(at, top - 8, SINGLES["evaporation"], 4.0) for at in every],
        )
    wells = flopy.mf6.ModflowGwfwel(
        model, stress_period_data={1: [(cell(1, 4, 4), "rates")], 3: []}
    )
    wells.ts.initialize(
        filename="rates.ts",
        timeseries=[(0.0, -100.0), (31.0, SINGLES["pump"]), (200.0, 0.0)],
        time_series_namerecord="rates",
        interpolation_methodrecord="stepwise",
    )
    west, east = ([cell(0, row, end, False) for row in range(size)] for end in (0, size - 1))
    if stream:
        river = flopy.mf6.ModflowGwfsfr(
            model,
            nreaches=size,
            unit_conversion=86400.0,
            boundnames=True,
            packagedata=[
                (
                    n,
                    at,
                    100,
                    2,
                    0.01,
                    datum + 19,
                    1.0,
                    SINGLES["river"],
                    0.03,
                    2 - (n in (0, size - 1)),
                    1,
                    0,
                    "bed",
                )
                for n, at in enumerate(west)
            ],
            connectiondata=[
                [n, *[n - 1] * (n > 0), *[-n - 1] * (n < size - 1)] for n in range(size)
            ],
            perioddata=[(0, "inflow", 2000.0)],
        )
        flows = [("bed", "sfr", "bed"), ("gauge", "inflow", (size - 1,))]
    else:
        beds = [(at, datum + 19, SINGLES["river"], datum + 18, 100, "bed") for at in west]
        river = flopy.mf6.ModflowGwfriv(
            model,
            boundnames=True,
            auxiliary="length",
            auxmultname="length",
            stress_period_data=beds,
        )
        flows = [("bed", "riv", "bed"), ("gauge", "riv", west[2])]
    river.obs.initialize(filename="river.obs", digits=10, continuous={"flows.csv": flows})
    flopy.mf6.ModflowGwfdrn(
        model, stress_period_data=[(cell(0, 6, 6), datum + 20, SINGLES["drain"])]
    )
    flopy.mf6.ModflowGwfghb(
        model, stress_period_data=[(at, datum + 21, SINGLES["edge"]) for at in east]
    )
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[(cell(1, 0, 0), datum + 19.5)])
    walls = [
        (cell(1, row, size // 4, False), cell(1, row, size // 4 - 1, False), SINGLES["fault"])
        for row in range(size)
    ]
    flopy.mf6.ModflowGwfhfb(model, stress_period_data=walls)
    heads = [(f"w{n}", "head", cell(*at)) for n, at in enumerate(WELLS)]
    flopy.mf6.ModflowUtlobs(model, digits=10, continuous={"heads.csv": heads})
    sim.write_simulation()
    return model


def add_arrays(model, top):
    """Recharge and evaporation as arrays, anisotropy, and inactive cells in the upper layer."""
    layer, domain = np.zeros((SIZE, SIZE), int), np.ones((2, SIZE, SIZE), int)
    layer[:4], domain[0, 5, 3:5] = 1, 0
    model.dis.idomain, model.npf.k22, model.npf.k22overk = domain, 0.3, True
    rain = {"data": np.full((SIZE, SIZE), 1e-3), "factor": SINGLES["rain"]}
    flopy.mf6.ModflowGwfrcha(model, irch={0: layer}, recharge={0: rain, 2: 3e-4})
    flopy.mf6.ModflowGwfevta(model, surface=top - 8, rate=SINGLES["evaporation"], depth=4.0)


def write_case(folder, script=None, **model):
    """K has a zone for each of 16 squares. `script` turns the CSV files into `picked.csv`."""
    write_model(folder, **model)
    size = model.get("size", SIZE)
    zones = np.tile(np.tensordot([4, 1], np.indices((size, size)) * 4 // size, 1).ravel(), 2)
    (folder / "k.txt.tpl").write_text("ptf ~\n" + "".join(f"~ k{zone:<12}~\n" for zone in zones))
    names, templates = {value: name for name, value in SINGLES.items()}, ["k.txt"]
    for path in [*folder.glob("flow.*"), folder / "rates.ts"]:
        text = re.sub(
            r"-?\d+\.\d+(E[-+]\d+)?",
            lambda word: f"~{names[float(word[0])]:^15}~" if float(word[0]) in names else word[0],
            path.read_text(),
        )
        if "~" in text:
            (folder / f"{path.name}.tpl").write_text(f"ptf ~\n{text}")
            templates.append(path.name)
    (folder / "k.txt").write_text("4\n" * len(zones))
    commands = ["mf6"] + ["python pick.py"] * bool(script)
    (folder / "pick.py").write_text(script or "")
    for command in commands:
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    outputs = ["picked.csv"] if script else ["heads.csv", "flows.csv"]
    for name in outputs:
        table = pd.read_csv(folder / name, index_col=0)
        lines = (
            "l1 ~,~" + " ~,~".join(f" !{site.lower()}_t{step}!" for site in table)
            for step in (table.index if script else range(len(table)))
        )
        (folder / f"{name}.ins").write_text("\n".join(["pif ~", "l1", *lines, ""]))
    files = [
        [str(folder / f"{n}{end}") for n in some]
        for some, ends in ((templates, (".tpl", "")), (outputs, (".ins", "")))
        for end in ends
    ]
    pst = pyemu.Pst.from_io_files(*files, pst_path=".")
    table, values = pst.parameter_data, pd.Series(SINGLES).reindex(pst.par_names, fill_value=4.0)
    table["parval1"], table["scale"] = values.abs(), np.sign(values)
    table["parlbnd"], table["parubnd"] = values.abs() / 3, values.abs() * 3
    data = pst.observation_data
    is_head = data.index.str.startswith("w")
    data["obgnme"], data["weight"] = np.where(is_head, "head", "flow"), np.where(is_head, 50, 0.1)
    pst.model_command, pst.pestpp_options["ies_no_noise"] = commands, False
    pst.write(str(folder / "case.pst"), version=2)
    return folder / "case.pst"


def prior_runs(path, count):
    """The case, and the values and outputs of its first prior runs."""
    case = load_case(Sources(path, {"budget": 50}))
    numbers = np.arange(count)
    outputs = [
        case.simulator.run_here(Request(str(n), 0, n, row, 1), 100).outputs
        for n, row in enumerate(case.prior.native(numbers))
    ]
    return case, case.prior.values(numbers), np.array(outputs)
