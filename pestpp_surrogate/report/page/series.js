// One series of outputs: its measurements, and the median and 95% band of each sample.

const DAY_MS = 86400e3;
const seriesOf = new Int32Array(outputs.names.length);
const sites = outputs.sites.names.map((name) => ({ name, series: [], rows: [] }));
let firstRow = 0;
const allSeries = outputs.series.names.map((name, number) => {
  const rows = range(outputs.series.size[number], firstRow);
  const series = { name, rows, site: outputs.series.site[number], isDate: outputs.series.isDate[number] };
  seriesOf.fill(number, firstRow, (firstRow += rows.length));
  sites[series.site].series.push(series);
  sites[series.site].rows = sites[series.site].rows.concat(rows);
  return series;
});
const siteOf = (row) => allSeries[seriesOf[row]].site;
const groupOf = (row) => outputs.groups[outputs.group[row]];
const isWeighted = (row) => outputs.weight[row] > 0;

// Stretches of neighbours for which `isThere` holds; a dry spell or a weighted time ends one.
function stretches(count, isThere) {
  const found = [];
  for (const at of range(count).filter(isThere)) {
    if (found.at(-1)?.at(-1) === at - 1) found.at(-1).push(at);
    else found.push([at]);
  }
  return found;
}

// A band where the times have neighbours, and bars elsewhere.
function sampleTraces(sample, rows, x, isContinuous) {
  const [low, median, high] = [sample.low, sample.median, sample.high].map((values) => pick(values, rows));
  const present = stretches(rows.length, (at) => median[at] !== null);
  if (!present.length) return [];
  const spans = isContinuous ? present.filter((span) => span.length > 1) : [];
  const inSpan = new Set(spans.flat());
  const alone = present.flat().filter((at) => !inSpan.has(at));
  const shared = { name: sampleLabel(sample), legendgroup: sample.name, showlegend: false, type: "scatter" };
  const outline = (forth, back) =>
    spans.flatMap((span) => [...span.map((at) => forth[at]), ...span.map((at) => back[at]).reverse(), null]);
  const points = (places) => ({
    ...shared,
    x: places.map((at) => x[at] ?? null),
    y: places.map((at) => median[at] ?? null),
    customdata: places.map((at) => rows[at]),
    text: places.map((at) => (at === null ? "" : hoverText(sample, rows[at]))),
    hoverinfo: "text",
  });
  const reach = (ends) => alone.map((at) => Math.abs((ends[at] ?? median[at]) - median[at]));
  const traces = [
    { ...shared, x: outline(x, x), y: outline(low, high), mode: "none", fill: "toself", fillcolor: faded(sample.colour, 0.2), hoverinfo: "skip" },
    { ...points(spans.flatMap((span) => [...span, null])), mode: "lines", line: { color: sample.colour, width: 1.5 } },
    {
      ...points(alone),
      mode: "markers",
      marker: { color: sample.colour, size: isContinuous ? 3 : 7 },
      error_y: { array: reach(high), arrayminus: reach(low), color: faded(sample.colour, 0.6), width: 0, thickness: isContinuous ? 2 : 4 },
    },
  ];
  traces[spans.length ? 1 : 2].showlegend = true;
  return traces.filter((trace) => trace.x.length);
}

function hoverText(sample, row) {
  const [low, median, high] = [sample.low, sample.median, sample.high].map((values) => numberText(values[row]));
  const missing = sample.missing[row] ? `<br>dry or missing in ${sample.missing[row]}%` : "";
  return `${plain(outputs.names[row])}<br>${sampleLabel(sample)}: ${median} (${low} to ${high})${missing}`;
}

function measuredTraces(rows, x) {
  const kinds = [
    ["measured", outputs.obsval, (row) => isWeighted(row) && outputs.doubt[row] < 0, { color: "black" }],
    ["not believed", outputs.obsval, (row) => outputs.doubt[row] >= 0, { color: "#b2182b", symbol: "x", size: 9 }],
    ["held back", outputs.obsval, (row) => outputs.isHeldBack[row], { color: "black", symbol: "circle-open" }],
    ["truth", outputs.truth ?? [], () => true, { color: "#cc79a7", symbol: "diamond-open" }],
  ];
  return kinds.flatMap(([name, values, isOfKind, look]) => {
    const places = range(rows.length).filter((at) => isOfKind(rows[at]) && isKnown(values[rows[at]]));
    const own = places.map((at) => rows[at]);
    const text = own.map((row) => `${plain(outputs.names[row])}<br>${name}: ${numberText(values[row])}`);
    const marker = { size: rows.length > 300 ? 3 : 6, ...look };
    const trace = { name, mode: "markers", x: places.map((at) => x[at]), y: pick(values, own), customdata: own, text, hoverinfo: "text", marker };
    return own.length ? [trace] : [];
  });
}

// The prior is often so wide that all else would be one line, so the view starts on the rest.
function closeRange(rows, measured) {
  const ends = (samples) => samples.flatMap((sample) => [...pick(sample.low, rows), ...pick(sample.high, rows)]);
  const close = [...ends(outputs.samples.filter((sample) => sample.name !== PRIOR)), ...measured.flatMap((trace) => trace.y)];
  const all = [...close, ...ends(outputs.samples)];
  const [low, high] = [quantile(close, 0), quantile(close, 1)];
  if (!(high > low) || outputs.samples.length < 2) return {};
  const span = high - low;
  return { range: [Math.max(quantile(all, 0), low - span / 2) - span / 20, Math.min(quantile(all, 1), high + span / 2) + span / 20] };
}

function drawSeries(container, series, title, markedRow) {
  const { rows } = series;
  const times = pick(outputs.time, rows);
  const isTimed = rows.length > 1 && !times.includes(null) && new Set(times).size === rows.length;
  const x = isTimed ? times.map((time) => (series.isDate ? new Date(time * DAY_MS).toISOString() : time)) : range(rows.length);
  const beside = (number) => (isTimed ? x : x.map((at) => at + 0.12 * (number + 1)));
  const measured = measuredTraces(rows, x);
  const traces = outputs.samples.flatMap((sample, number) => sampleTraces(sample, rows, beside(number), isTimed));
  const ticks = evenly(range(rows.length), 12);
  const named = { tickvals: ticks, ticktext: ticks.map((at) => plain(shortName(outputs.names[rows[at]]))), range: [-0.5, rows.length] };
  const marked = x[rows.indexOf(markedRow)];
  const layout = {
    showlegend: true,
    xaxis: isTimed ? axis(series.isDate ? "" : "time") : axis("", named),
    yaxis: axis(plain(title), closeRange(rows, measured)),
    shapes: marked === undefined ? [] : [{ type: "line", x0: marked, x1: marked, yref: "paper", y0: 0, y1: 1, line: { width: 1, dash: "dot" } }],
  };
  const choose = (row) => forecastNumber.has(row) && setTimeout(chooseForecast, 0, row);
  plot(container.appendChild(element("div")), [...traces, ...measured], layout, choose);
}
