"""Loads the results for CASE.pst in pyEMU, beside those of pestpp-ies. Edit freely."""

from pathlib import Path

import pyemu

folder = Path(__file__).parent

for tool, case in (("pestpp-ies", "CASE"), ("pestpp-surrogate", "CASE_kldnn")):
    if not (folder / f"{case}.phi.actual.csv").exists():
        print(f"{tool}: no results")
        continue
    results = pyemu.Results(str(folder), case=case).ies
    phi = results.phiactual
    last = phi["iteration"].max()
    parameters, outputs = results.get("paren", last), results.get("obsen", last)
    print(f"{tool}: {len(parameters)} realizations, {len(outputs)} with real model output")
    print(phi[["iteration", "total_runs", "mean"]].to_string(index=False))
