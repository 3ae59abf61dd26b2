"""Makes the pictures of the manual. Needs mf6, pestpp-opt and Chromium on PATH."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

PICTURES = Path(__file__).parent / "pictures"
STEPS = {
    "1. Run the prior": (0, "a few of your\nrealizations", True),
    "2. Learn": (1, "train a fast copy of the\nmodel on all runs so far", False),
    "3. Fit": (2, "fit each realization\nto the data, on the copy", False),
    "4. Check": (3, "run them, and keep\nwhat really fits better", True),
    "5. Forecast": (4, "add the model's own\nerror to the last runs", False),
}
"""Their place, their text, and whether they run the model."""


def draw_steps() -> None:
    figure = Figure((10.5, 2.5))
    axis = figure.add_axes((0, 0, 1, 1), xlim=(-0.55, 4.55), ylim=(-1.1, 0.75), frame_on=False)
    axis.set(xticks=[], yticks=[])
    arrow = {"arrowstyle": "-|>", "color": "0.3"}
    for title, (place, text, runs) in STEPS.items():
        colour = "#f6d7b8" if runs else "#cfe5f5"
        axis.bar(place, 0.9, 0.86, -0.4, color=colour, edgecolor="0.3")
        axis.text(place, 0.28, title, ha="center", weight="bold")
        axis.text(place, -0.08, text, ha="center", va="center", size=9)
        axis.text(place, 0.58, "costs model runs" * runs, ha="center", size=9, style="italic")
        if place:
            axis.annotate("", (place - 0.43, 0.05), (place - 0.57, 0.05), arrowprops=arrow)
    back = arrow | {"connectionstyle": "bar,fraction=-0.1"}
    axis.annotate("", (1, -0.4), (3, -0.4), arrowprops=back)
    axis.text(2, -0.92, "again, until the budget is spent or nothing changes", ha="center", size=9)
    figure.savefig(PICTURES / "steps.png", dpi=100)


def run_tutorial(folder: Path) -> None:
    text = (PICTURES.parent / "tutorial.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"(?ms)^```python\n(.*?)^```", text))
    subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    for name in re.findall(r"\(pictures/(\w+\.png)\)", text):
        shutil.copy(folder / name, PICTURES)


def photograph(page_file: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 1500})
        page.goto(page_file.as_uri())
        page.wait_for_selector("body[data-drawn]")
        page.screenshot(path=PICTURES / "page.png")


if __name__ == "__main__":
    draw_steps()
    with tempfile.TemporaryDirectory() as scratch:
        run_tutorial(Path(scratch))
        photograph(Path(scratch, "template", "case_kldnn.compare.html"))
