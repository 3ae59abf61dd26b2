// Draws the parts from the top down, each in a task of its own: the first can be read while the
// rest are drawn, and a fault in one spares the others.

const waiting = [startForecasts, startSites, startFit, startParameters, () => (document.body.dataset.drawn = "true")];

function drawNext() {
  if (waiting.length) setTimeout(drawNext);
  waiting.shift()?.();
}

addEventListener("load", () => setTimeout(drawNext));
addEventListener("beforeprint", () => waiting.splice(0).forEach((start) => start()));
