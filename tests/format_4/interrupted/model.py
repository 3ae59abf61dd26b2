import sys
from pathlib import Path

k, recharge = map(float, Path("model.in").read_text().split())
if "realization:3\n" in Path("run.info").read_text():
    sys.exit("did not converge")
Path("model.out").write_text(f"{recharge / k**0.5} {2 * recharge} {k + recharge}\n")
