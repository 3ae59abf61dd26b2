// One series of outputs: its measurements, and the median and 95% band of each sample.

const DAY_MS = 86400e3;
const GAP_FACTOR = 3.5;
const DASHES = { [WITH_ERROR]: "dash", "pestpp-ies": "dot" };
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

// Whether the step to each time is far longer than the steps both before it and after it.
function gapsIn(times) {
  const steps = times.slice(1).map((time, at) => time - times[at]);
  const usual = (from, to) => quantile(steps.slice(Math.max(from, 0), to), 0.49) ?? 0;
  return [false, ...steps.map((step, at) => steps.length > 1 && step > GAP_FACTOR * Math.max(usual(at - 5, at), usual(at + 1, at + 6)))];
}

// Stretches of neighbours for which `isThere` holds; a dry spell or a gap in time ends one.
function stretches(isGap, isThere) {
  const found = [];
  for (const at of range(isGap.length).filter(isThere)) {
    if (found.at(-1)?.at(-1) === at - 1 && !isGap[at]) found.at(-1).push(at);
    else found.push([at]);
  }
  return found;
}

// A band where the times have neighbours, and bars elsewhere. Each band has edges in a dash of its
// own, and all lines lie above all fills, so that bands which nearly agree are both seen.
function sampleTraces(sample, rows, x, { isTimed, isGap }) {
  const [low, median, high] = [sample.low, sample.median, sample.high].map((values) => pick(values, rows));
  const present = stretches(isGap, (at) => median[at] !== null);
  if (!present.length) return [];
  const spans = present.filter((span) => span.length > 1);
  const inSpan = new Set(spans.flat());
  const alone = present.flat().filter((at) => !inSpan.has(at));
  const shared = { name: sampleLabel(sample), legendgroup: sample.name, showlegend: false, type: "scatter" };
  const outline = (forth, back) =>
    spans.flatMap((span) => [...span.map((at) => forth[at]), ...span.map((at) => back[at]).reverse(), null]);
  const along = (values) => spans.flatMap((span) => [...span.map((at) => values[at]), null]);
  const points = (places) => ({
    ...shared,
    x: places.map((at) => x[at] ?? null),
    y: places.map((at) => median[at] ?? null),
    customdata: places.map((at) => rows[at]),
    text: places.map((at) => (at === null ? "" : hoverText(sample, rows[at]))),
    hoverinfo: "text",
  });
  const reach = (ends) => alone.map((at) => Math.abs((ends[at] ?? median[at]) - median[at]));
  const line = { color: sample.colour, dash: DASHES[sample.name] ?? "solid" };
  const isWithError = sample.name === WITH_ERROR;
  const traces = [
    { ...shared, x: outline(x, x), y: outline(low, high), mode: "none", fill: "toself", fillcolor: faded(sample.colour, 0.12), hoverinfo: "skip" },
    { ...points(spans.flatMap((span) => [...span, null])), mode: "lines", line: { ...line, width: 2 } },
    {
      ...points(alone),
      mode: "markers",
      marker: { color: sample.colour, size: isTimed ? 4 : 7 },
      error_y: { array: reach(high), arrayminus: reach(low), color: faded(sample.colour, 0.6), width: isTimed && isWithError ? 4 : 0, thickness: isTimed && isWithError ? 1.5 : 4 },
    },
    { ...shared, x: [...along(x), ...along(x)], y: [...along(low), ...along(high)], mode: "lines", line: { ...line, width: 1 }, hoverinfo: "skip" },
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
    ["measured", outputs.obsval, (row) => isWeighted(row) && outputs.outlier[row] < 0, { color: "black" }],
    ["outlier", outputs.obsval, (row) => outputs.outlier[row] >= 0, { color: "#b2182b", symbol: "x", size: 9 }],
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
function closeRange(rows, samples, marks) {
  const ends = (some) => some.flatMap((sample) => [...pick(sample.low, rows), ...pick(sample.high, rows)]);
  const close = [...ends(samples.filter((sample) => sample.name !== PRIOR)), ...marks.flatMap((trace) => trace.y)];
  const all = [...close, ...ends(samples)];
  const [low, high] = [quantile(close, 0), quantile(close, 1)];
  if (!(high > low) || samples.length < 2) return {};
  const span = high - low;
  return { range: [Math.max(quantile(all, 0), low - span / 2) - span / 20, Math.min(quantile(all, 1), high + span / 2) + span / 20] };
}

// Along its times, or else its names.
function courseOf({ rows, isDate }) {
  const times = pick(outputs.time, rows);
  const isTimed = rows.length > 1 && !times.includes(null) && new Set(times).size === rows.length;
  if (isTimed) {
    const x = times.map((time) => (isDate ? new Date(time * DAY_MS).toISOString() : time));
    return { isTimed, x, isGap: gapsIn(times), xaxis: axis(isDate ? "date" : "time", { type: isDate ? "date" : "linear" }) };
  }
  const ticks = evenly(range(rows.length), 12);
  const named = { type: "linear", tickvals: ticks, ticktext: ticks.map((at) => plain(shortName(outputs.names[rows[at]]))), range: [-0.5, rows.length] };
  return { isTimed, x: range(rows.length), isGap: rows.map(() => true), xaxis: axis("observation", named) };
}

// One for each side that has a limit, with its `key`: value or chance.
function limitTraces(rows, { x, isGap }, limits, key) {
  return ["below", "above"].flatMap((side) => {
    const own = rows.map((row) => limits[row]?.find((limit) => limit.side === side));
    const places = stretches(isGap, (at) => own[at]).flatMap((span) => [...span, null]);
    const text = places.map((at) => (own[at] ? `${plain(outputs.names[rows[at]])}<br>chance ${side} ${own[at].value}: ${percentText(own[at].chance)}` : ""));
    const y = places.map((at) => own[at]?.[key] ?? null);
    const name = key === "value" ? `${side === "below" ? "lower" : "upper"} limit` : `chance ${side} the limit`;
    const look = { mode: "lines+markers", line: { color: LIMIT_COLOUR, width: 1.5 }, marker: { size: 6, symbol: side === "below" ? "triangle-down" : "triangle-up" } };
    return places.length ? [{ ...look, name, x: places.map((at) => x[at] ?? null), y, customdata: places.map((at) => rows[at]), text, hoverinfo: "text" }] : [];
  });
}

function drawSeries(target, series, label, { samples, limits, isChange, marked, choose }) {
  const { rows } = series;
  const course = courseOf(series);
  const { x, isTimed, xaxis } = course;
  const beside = (number) => (isTimed ? x : x.map((at) => at + 0.12 * (number + 1)));
  const marks = [...limitTraces(rows, course, limits, "value"), ...(isChange ? [] : measuredTraces(rows, x))];
  const traces = samples.flatMap((sample, number) => sampleTraces(sample, rows, beside(number), course));
  const at = x[rows.indexOf(marked)];
  const layout = {
    showlegend: true,
    // A click within one series keeps the zoom.
    uirevision: `series ${rows[0]}`,
    xaxis,
    yaxis: axis(plain(label), closeRange(rows, samples, marks)),
    shapes: at === undefined ? [] : [{ type: "line", x0: at, x1: at, yref: "paper", y0: 0, y1: 1, line: { width: 1, dash: "dot" } }],
  };
  const layers = [...traces.filter((trace) => trace.fill), ...traces.filter((trace) => !trace.fill), ...marks];
  plot(target, `${label}, medians and 95% bands`, layers, layout, choose);
}

function drawChances(target, series, label, limits, choose) {
  target.hidden = series.rows.filter((row) => limits[row]).length < 2;
  if (target.hidden) return;
  const course = courseOf(series);
  const yaxis = axis("chance of passing the limit", { range: [-0.04, 1.04], tickformat: ".0%" });
  const layout = { height: 240, showlegend: true, uirevision: `series ${series.rows[0]}`, xaxis: course.xaxis, yaxis };
  plot(target, `${label}, chance of passing the limit`, limitTraces(series.rows, course, limits, "chance"), layout, choose);
}
