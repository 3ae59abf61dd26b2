// Any output with no weight: its histogram and band in each sample, and its course through time.

const forecastNumber = new Map([...outputs.forecasts].map((row, number) => [row, number]));
// How many widths of the histogram away obsval may lie. Further out it is taken for a placeholder.
const WIDEST_STRETCH = 2;
let forecastPicker;

function histogramTrace(sample, row) {
  const number = forecastNumber.get(row);
  const [lowest, highest] = [sample.lowest[number], sample.highest[number]];
  const heights = [...sample.heights.subarray(number * outputs.bins, (number + 1) * outputs.bins)];
  const edges = range(outputs.bins + 1).map((at) => lowest + ((highest - lowest) * at) / outputs.bins);
  return { x: [lowest, ...edges], heights: [0, ...heights, 0].map((height) => height / 255) };
}

// One row for each sample, so that a narrow posterior does not flatten the prior.
function drawHistograms(row, samples) {
  const traces = samples.flatMap((sample, at) => {
    const floor = samples.length - 1 - at;
    const { x, heights } = histogramTrace(sample, row);
    const shared = { name: sampleLabel(sample), text: hoverText(sample, row), hoverinfo: "text" };
    const y = heights.map((height) => floor + 0.14 + 0.7 * height);
    const ends = [sample.low[row], sample.median[row], sample.high[row]];
    return [
      { ...shared, x, y, mode: "lines", line: { shape: "hv", width: 1, color: sample.colour }, fill: "toself", fillcolor: faded(sample.colour, 0.25), hoveron: "points" },
      { ...shared, x: ends, y: [floor, floor, floor], mode: "lines+markers", line: { width: 3, color: sample.colour }, marker: { size: [0, 9, 0] } },
    ];
  });
  const marks = marksOf(row, traces.flatMap((trace) => trace.x));
  const ticktext = samples.map((sample) => sample.name).reverse();
  plot(byId("forecast-plot"), traces, {
    height: 260,
    showlegend: false,
    margin: { l: 50, r: 15, t: 22, b: 25 },
    xaxis: axis(""),
    yaxis: axis("", { tickvals: range(samples.length).map((at) => at + 0.3), ticktext, showgrid: false, fixedrange: true, range: [-0.2, samples.length] }),
    shapes: marks.map(([, x]) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { width: 1.5, dash: "dash", color: "black" } })),
    annotations: marks.map(([text, x], at) => ({ text, x, yref: "paper", y: 1, yanchor: at ? "top" : "bottom", bgcolor: "white", showarrow: false })),
  });
}

function marksOf(row, drawn) {
  const [low, high] = [quantile(drawn, 0), quantile(drawn, 1)];
  const [obsval, truth] = [outputs.obsval[row], outputs.truth?.[row]];
  const marks = isKnown(truth) ? [["truth", truth]] : [];
  if (outputs.isHeldBack[row] || isWeighted(row)) return isKnown(obsval) ? [...marks, ["measured", obsval]] : marks;
  const isNear = obsval !== 0 && Math.max(low - obsval, obsval - high) <= WIDEST_STRETCH * (high - low);
  return isNear && !marks.length ? [["obsval, which may be a placeholder", obsval]] : marks;
}

function chooseForecast(row) {
  forecastPicker.mark(row);
  byId("forecast-title").textContent = outputs.names[row];
  const samples = outputs.samples.filter((sample) => sample.name !== WITH_ERROR || !isWeighted(row));
  drawHistograms(row, samples.filter((sample) => isKnown(sample.median[row])));
  const hasGaps = samples.some((sample) => sample.missing[row]);
  const cells = (sample) => [
    sampleLabel(sample),
    String(sample.rows),
    ...[sample.low, sample.median, sample.high].map((values) => numberText(values[row], 6)),
    ...(hasGaps ? [`${sample.missing[row]}%`] : []),
  ];
  const header = ["", "rows", "2.5%", "median", "97.5%", ...(hasGaps ? ["dry or missing"] : [])];
  byId("forecast-numbers").replaceChildren(tableOf(header, samples.map(cells)));
  const isUnsupported = outputs.unsupported.includes(groupOf(row));
  byId("forecast-note").textContent = `Group ${groupOf(row)}.${isUnsupported ? " No data speak for the model's error here." : ""}`;

  const series = allSeries[seriesOf[row]];
  clearPlots(byId("forecast-series"));
  if (series.rows.length > 1) drawSeries(byId("forecast-series"), series, shortName(series.name).slice(-40), row);
  drawWorth(row);
  followForecast(row);
}

function startForecasts() {
  const rows = [...outputs.forecasts];
  const isAny = rows.length > 0 && outputs.samples.length > 0;
  byId("forecast-explorer").hidden = !isAny;
  byId("no-forecasts").hidden = isAny;
  if (!isAny) return forecastNumber.clear();

  // The named forecasts lead, and then the last time of each series.
  const isLast = (row) => seriesOf[row + 1] !== seriesOf[row];
  const order = (row) => (outputs.rank[row] >= 0 ? outputs.rank[row] : outputs.names.length * (isLast(row) ? 1 : 2));
  rows.sort((a, b) => order(a) - order(b));
  const best = (row) => outputs.samples.findLast((sample) => sample.residual || !isWeighted(row)) ?? outputs.samples[0];
  forecastPicker = new Picker("forecast", {
    items: () => rows,
    name: (row) => outputs.names[row],
    words: (row) => `${outputs.names[row]} ${shortName(outputs.names[row])} ${groupOf(row)}`,
    header: () => [sampleLabel(outputs.samples.at(-1)), "2.5%", "97.5%"],
    cells: (row) => [shortName(outputs.names[row]), numberText(best(row).low[row]), numberText(best(row).high[row])],
    choose: chooseForecast,
  });
  forecastPicker.draw();
  const rowByName = new Map(rows.map((row) => [outputs.names[row], row]));
  for (const line of document.querySelectorAll("#named-forecasts tr[data-name]")) {
    if (rowByName.has(line.dataset.name)) makeChoice(line, () => chooseForecast(rowByName.get(line.dataset.name)));
  }
  chooseForecast(rows[0]);
}
