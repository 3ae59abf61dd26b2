// Draws the parts from the top down, each in a task of its own: the first can be read while the
// rest are drawn, and a fault in one spares the others.

const PRINTED_WIDTH = 690;
const waiting = [startTables, startForecasts, startChange, startSites, startFit, startArrays, startParameters, noteWidth, () => (document.body.dataset.drawn = "true")];

function drawNext() {
  if (waiting.length) setTimeout(drawNext);
  waiting.shift()?.();
}

// Plots keep the width at which they were drawn, so paper gets the screen's layout, scaled to fit.
function noteWidth() {
  if (matchMedia("print").matches) return;
  const width = byId("verdict").clientWidth;
  document.body.style.setProperty("--drawn-width", `${width}px`);
  document.body.style.setProperty("--print-zoom", Math.min(1, PRINTED_WIDTH / width));
  // Paper has no scroll bar for a wide table.
  for (const table of document.querySelectorAll("table")) {
    table.style.setProperty("--print-fit", Math.min(1, table.parentElement.clientWidth / table.offsetWidth || 1));
  }
}

addEventListener("resize", noteWidth);
addEventListener("load", () => setTimeout(drawNext));
addEventListener("beforeprint", () => [...waiting.splice(0), noteWidth].forEach((start) => start()));
