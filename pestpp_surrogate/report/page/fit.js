// Phi against runs spent, and simulated against measured values, for all data or one group.

const MOST_POINTS = 1000;
const MOST_KINDS = 9;

// `number` is 0 for the total, and else 1 more than the group's position.
function drawPhi(number) {
  const traces = phi.tools.map((tool) => {
    const [lowest, median, highest] = range(3).map((at) => tool.phi.map((values) => values[3 * number + at]));
    const reach = (ends) => ends.map((end, at) => Math.abs(end - median[at]));
    const error_y = { array: reach(highest), arrayminus: reach(lowest), color: faded(tool.colour, 0.4), width: 0, thickness: 3 };
    return { name: tool.name, x: tool.runs, y: median, error_y, mode: "lines+markers", line: { color: tool.colour } };
  });
  const expected = phi.expected[number];
  const runs = Math.max(...phi.tools.flatMap((tool) => tool.runs));
  traces.push({ name: "expected of noise and model error", x: [0, runs], y: [expected, expected], mode: "lines", line: { color: "black", dash: "dash", width: 1 } });
  plot(byId("phi-plot"), `phi of ${phi.groups[number - 1] ?? "all groups"}`, traces, { height: 340, xaxis: axis("model runs spent"), yaxis: axis("phi", { type: "log", dtick: "D2", minorloglabels: "complete" }) });
}

function oneToOne(name, all) {
  const rows = evenly(all, MOST_POINTS);
  const x = pick(outputs.obsval, rows);
  const traces = realSamples.map((sample) => ({
    name: sample.name, x, y: pick(sample.median, rows), mode: "markers", customdata: rows,
    text: rows.map((row) => hoverText(sample, row)), hoverinfo: "text",
    marker: { color: faded(sample.colour, 0.7), size: rows.length > 200 ? 4 : 7 },
    visible: sample.name === PRIOR && realSamples.length > 1 ? "legendonly" : true,
  }));
  const ends = [quantile(x, 0), quantile(x, 1)];
  traces.push({ x: ends, y: ends, mode: "lines", showlegend: false, hoverinfo: "skip", line: { color: "black", dash: "dash", width: 1 } });
  const some = rows.length < all.length ? ` (${rows.length} of ${all.length})` : "";
  const layout = { height: 380, margin: { l: 50, r: 15, t: 50, b: 40 }, xaxis: axis(`measured ${plain(name)}${some}`), yaxis: axis(`simulated ${plain(name)}`) };
  return (target) => plot(target, `simulated against measured ${name}`, traces, layout, (row) => goToSite(siteOf(row)));
}

// Heads and flows would hide each other, so each kind of data has a plot.
function drawKinds(group) {
  const rows = range(outputs.names.length).filter((row) => outputs.kind[row] >= 0 && (group === undefined || groupOf(row) === group));
  const kinds = outputs.kinds.map((name, kind) => [group === undefined ? name : shortName(group), rows.filter((row) => outputs.kind[row] === kind)]);
  const plots = kinds.filter(([, own]) => own.length).slice(0, MOST_KINDS).map(([name, own]) => oneToOne(name, own));
  clearPlots(byId("one-to-one"));
  // All are placed before any is drawn, since a plot keeps its first width.
  plots.map(() => byId("one-to-one").appendChild(element("div"))).forEach((target, at) => plots[at](target));
}

function startFit() {
  byId("fit").hidden = !phi.tools.length;
  if (!phi.tools.length) return;
  const draw = () => {
    const number = Number(byId("fit-group").value);
    drawPhi(number);
    drawKinds(phi.groups[number - 1]);
  };
  fillSelect("fit-group", ["all groups", ...phi.groups].map((text, number) => [number, text]), draw);
  draw();
}
