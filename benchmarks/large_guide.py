"""Times the reading of a MODFLOW 6 model with a million cells, and one run of its guide."""

import time
from pathlib import Path

import flopy
import numpy as np
import pyemu
from harness import WORK

from pestpp_surrogate.case.reading import Sources, load_case
from pestpp_surrogate.cores import serial_algebra
from pestpp_surrogate.surrogate.guide.flow_guide import FlowGuide

LAYERS, SIZE, ZONES, PERIODS = 4, 500, 20, 12


def build(folder: Path) -> Path:
    """K has a parameter for each of 400 zones. The model itself is never run."""
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, nper=PERIODS, perioddata=[(30.0, 1, 1.0)] * PERIODS)
    flopy.mf6.ModflowIms(simulation)
    model, bottoms = flopy.mf6.ModflowGwf(simulation), -20.0 * np.arange(1, LAYERS + 1)
    flopy.mf6.ModflowGwfdis(
        model, nlay=LAYERS, nrow=SIZE, ncol=SIZE, delr=20, delc=20, top=0, botm=bottoms
    )
    flopy.mf6.ModflowGwfic(model, strt=5.0)
    flopy.mf6.ModflowGwfnpf(model, k=[{"filename": "k.txt"}] * LAYERS, k33=0.1)
    flopy.mf6.ModflowGwfsto(model, ss=1e-4, steady_state={0: True}, transient={1: True})
    flopy.mf6.ModflowGwfrcha(model, recharge={n: 1e-5 * (n + 1) for n in range(PERIODS)})
    flopy.mf6.ModflowGwfghb(
        model, stress_period_data=[((0, row, 0), 5.0, 50.0) for row in range(SIZE)]
    )
    flopy.mf6.ModflowUtlobs(model, continuous={"heads.csv": [("well", "head", (1, 300, 300))]})
    simulation.write_simulation()
    zones = np.tensordot([ZONES, 1], np.indices((SIZE, SIZE)) * ZONES // SIZE, 1)
    rows = (" ".join(f"~k{zone:<10}~" for zone in row) for row in zones)
    (folder / "k.tpl").write_text("\n".join(["ptf ~", *rows, ""]))
    reads = "".join(f"l1 ~,~ !well_t{n}!\n" for n in range(PERIODS))
    (folder / "heads.ins").write_text(f"pif ~\nl1\n{reads}")
    files = (str(folder / name) for name in ("k.tpl", "k.txt", "heads.ins", "heads.csv"))
    pst = pyemu.Pst.from_io_files(*files, pst_path=".")
    pst.parameter_data[["parval1", "parlbnd", "parubnd"]] = 10.0, 1.0, 100.0
    pst.model_command = ["mf6"]
    pst.write(str(folder / "case.pst"), version=2)
    return folder / "case.pst"


@serial_algebra()
def main() -> None:
    case = load_case(Sources(build(WORK / "large-guide"), {"budget": 60}))
    values, start = case.prior.values(np.arange(1))[0], time.process_time()
    print(
        source := case.guide_source.description, f"\nRead in {time.process_time() - start:.0f} s."
    )
    if (flow := case.guide_source.flow) is None:
        raise SystemExit(source)
    start = time.process_time()
    FlowGuide(flow.model, flow.readout).outputs(values)
    print(f"One run takes {time.process_time() - start:.2f} s.")


if __name__ == "__main__":
    main()
