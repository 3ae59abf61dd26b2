"""Does what the tutorial's `forward_run.py` does, without the seconds that pyEMU takes to start."""

import csv
import math
import subprocess
from pathlib import Path


def multipliers(row):
    if not row["fac_file"]:
        return map(float, Path(row["mlt_file"]).read_text().replace(",", " ").split())
    points = [float(line.split()[4]) for line in Path(row["pp_file"]).read_text().splitlines()]
    lines = Path(row["fac_file"]).read_text().splitlines()[4 + len(points) :]
    cells = sorted(([float(word) for word in line.split()] for line in lines), key=lambda c: c[0])
    return (
        math.prod(
            points[int(at) - 1] ** weight for at, weight in zip(c[4::2], c[5::2], strict=True)
        )
        for c in cells
    )


arrays = {}
for row in csv.DictReader(Path("mult2model_info.csv").read_text().splitlines()):
    values = arrays.get(row["model_file"]) or map(float, Path(row["org_file"]).read_text().split())
    arrays[row["model_file"]] = [a * b for a, b in zip(values, multipliers(row), strict=True)]
for name, values in arrays.items():
    rows = (values[start : start + 25] for start in range(0, len(values), 25))
    Path(name).write_text("".join(" ".join(f"{v:.6e}" for v in row) + "\n" for row in rows))
subprocess.run(["mf6"], check=True)
