// Draws the parts from the top down, each in a task of its own: the first can be read while the
// rest are drawn, and a fault in one spares the others.

for (const start of [startForecasts, startSites, startFit, startParameters]) setTimeout(start);
setTimeout(() => (document.body.dataset.drawn = "true"));
