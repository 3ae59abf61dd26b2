// Phi against runs spent, and simulated against measured values, for all data or one group.

const MOST_POINTS = 1000;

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
  plot(byId("phi-plot"), traces, { height: 400, xaxis: axis("model runs spent"), yaxis: axis("phi", { type: "log", dtick: "D2", minorloglabels: "complete" }) });
}

// Heads and flows would hide each other, so the groups are split at the widest gap in size, if that
// is a decade or more, and the part with more data is kept.
function ofLikeSize(rows) {
  const sizes = new Map();
  for (const row of rows) sizes.set(outputs.group[row], Math.max(sizes.get(outputs.group[row]) ?? 0, Math.abs(outputs.obsval[row])));
  const ordered = [...sizes.values()].filter(Boolean).sort((a, b) => a - b);
  const gaps = ordered.slice(1).map((size, at) => size / ordered[at]);
  const widest = quantile(gaps, 1);
  if (!(widest >= 10)) return rows;
  const isSmall = (row) => sizes.get(outputs.group[row]) <= ordered[gaps.indexOf(widest)];
  const small = rows.filter(isSmall);
  return 2 * small.length >= rows.length ? small : rows.filter((row) => !isSmall(row));
}

function drawOneToOne(group) {
  const isShown = (row) => isWeighted(row) && isKnown(outputs.obsval[row]) && (group === undefined || groupOf(row) === group);
  const all = range(outputs.names.length).filter(isShown);
  const alike = ofLikeSize(all);
  const rows = evenly(alike, MOST_POINTS);
  const title = alike.length < all.length ? "measured (choose groups of other sizes above)" : "measured";
  const x = pick(outputs.obsval, rows);
  const traces = realSamples.map((sample) => ({
    name: sample.name, x, y: pick(sample.median, rows), mode: "markers", customdata: rows,
    text: rows.map((row) => hoverText(sample, row)), hoverinfo: "text",
    marker: { color: faded(sample.colour, 0.7), size: rows.length > 200 ? 4 : 7 },
    visible: sample.name === PRIOR && realSamples.length > 1 ? "legendonly" : true,
  }));
  const ends = [quantile(x, 0), quantile(x, 1)];
  traces.push({ x: ends, y: ends, mode: "lines", showlegend: false, hoverinfo: "skip", line: { color: "black", dash: "dash", width: 1 } });
  plot(byId("one-to-one"), traces, { height: 400, xaxis: axis(title), yaxis: axis("simulated") }, (row) => goToSite(siteOf(row)));
}

function startFit() {
  byId("fit").hidden = !phi.tools.length;
  if (!phi.tools.length) return;
  const draw = () => {
    const number = Number(byId("fit-group").value);
    drawPhi(number);
    drawOneToOne(phi.groups[number - 1]);
  };
  fillSelect("fit-group", ["all groups", ...phi.groups].map((text, number) => [number, text]), draw);
  draw();
}
