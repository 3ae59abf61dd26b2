import math
import sys
from pathlib import Path

k = list(map(float, Path("model.in").read_text().split()))
if any(f"realization:{n}\n" in Path("run.info").read_text() for n in (3, 14)):
    sys.exit("did not converge")
resistance = [sum(1 / value for value in k[: 4 * well]) / 4 for well in range(1, 5)]
heads = [r * (1 + t / 5) * (1 - math.exp(-k[t + 4])) for r in resistance for t in range(6)]
flows = [k[2 * n] * k[15 - n] ** 2 for n in range(4)]
Path("model.out").write_text("\n".join(map(str, [*heads, *flows, k[7] + k[8], sum(k)])) + "\n")
