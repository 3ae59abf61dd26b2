// The map and the list of sites, coloured and ranked by one measure, and the chosen site's plots.

const MOST_MAPPED = 4000;
const MOST_SERIES = 12;
const realSamples = outputs.samples.filter((sample) => sample.residual);
let sitePicker;
let siteValues = [];

// The weighted outputs of a site, in the chosen group.
function dataAt(site) {
  const group = Number(byId("site-group").value);
  return site.rows.filter((row) => isWeighted(row) && (group < 0 || outputs.group[row] === group));
}

function residualsAt(site, isWeighing) {
  const { residual } = realSamples[byId("site-tool").value];
  return dataAt(site).map((row) => residual[row] * (isWeighing ? outputs.weight[row] : 1)).filter(isKnown);
}

function worthBySite(action) {
  const values = sites.map(() => NaN);
  for (const { site, change } of effectsOn(Number(byId("worth-forecast").value), action).reverse()) {
    if (site >= 0) values[site] = Math.max(action === "add" ? -change : change, 0);
  }
  return values;
}

const hasResiduals = realSamples.length > 0 && outputs.weight.some((weight) => weight > 0);
const RESIDUAL_NOTE = "A residual is the measured value less the median of the runs.";
const percentOf = (rows, holds) => 100 * mean(rows.map((row) => Number(holds(row))));
const MEASURES = {
  weighted: {
    title: "mean residual × weight", isOffered: hasResiduals, isSigned: true, byTool: true,
    note: `${RESIDUAL_NOTE} Red sites are simulated too low, and blue ones too high.`,
    values: () => sites.map((site) => mean(residualsAt(site, true))),
  },
  residual: {
    title: "mean residual", isOffered: hasResiduals, isSigned: true, byTool: true,
    note: `${RESIDUAL_NOTE} It is in the model's units, so choose a group if those differ.`,
    values: () => sites.map((site) => mean(residualsAt(site, false))),
  },
  rms: {
    title: "rms residual × weight", isOffered: hasResiduals, byTool: true,
    note: `${RESIDUAL_NOTE} If 1 / weight is the noise, a good fit is near 1.`,
    values: () => sites.map((site) => Math.sqrt(mean(residualsAt(site, true).map((value) => value ** 2)))),
  },
  outliers: {
    title: "% outliers", isOffered: hasResiduals, most: 100,
    note: "The share of each site's data that pestpp-surrogate took for blunders or for a shifted level.",
    values: () => sites.map((site) => percentOf(dataAt(site), (row) => outputs.outlier[row] >= 0)),
  },
  missing: {
    title: "% dry or missing", isOffered: realSamples.some((sample) => sample.missing.some(Boolean)), byTool: true, allOutputs: true, most: 100,
    note: "The share of each site's simulated values that the model left dry, or flagged.",
    values: () => sites.map((site) => mean(site.rows.map((row) => realSamples[byId("site-tool").value].missing[row]))),
  },
  add: {
    title: "worth of measuring, %", isOffered: worth?.actions.includes("add"), byForecast: true,
    note: "How much the forecast's sd would fall, at best, if the site were measured.",
    values: () => worthBySite("add"),
  },
  drop: {
    title: "worth of today's data, %", isOffered: worth?.actions.includes("drop"), byForecast: true,
    note: "How much the forecast's sd would grow without the site's data.",
    values: () => worthBySite("drop"),
  },
};
const NO_MEASURE = { title: "", note: "", values: () => sites.map(() => NaN) };
const measure = () => MEASURES[byId("site-measure").value] ?? NO_MEASURE;

function rankedSites() {
  const size = (site) => (isKnown(siteValues[site]) ? Math.abs(siteValues[site]) : -1);
  return range(sites.length).sort((a, b) => size(b) - size(a));
}

// Coordinates and cell numbers cannot share a map, so it takes the kind that most sites have.
const placed = range(sites.length).filter((site) => isKnown(outputs.sites.x[site] + outputs.sites.y[site]));
const mapInCells = mean(placed.map((site) => outputs.sites.inCells[site])) > 0.5;
const mapped = new Set(placed.filter((site) => Boolean(outputs.sites.inCells[site]) === mapInCells));

function colouring(shown) {
  const { isSigned, most } = measure();
  // One wild site must not leave all others pale.
  const sizes = shown.map((site) => Math.abs(siteValues[site]));
  const limit = most || quantile(sizes, 0.97) || quantile(sizes, 1) || 1;
  return {
    color: pick(siteValues, shown), cmin: isSigned ? -limit : 0, cmax: limit,
    colorscale: isSigned ? DIVERGING : SEQUENTIAL,
    line: { width: 0.7, color: "#444" },
  };
}

function sitePoints(shown) {
  const text = shown.map((site) => `${plain(sites[site].name)}<br>${measure().title || "value"}: ${numberText(siteValues[site], 3)}`);
  return { customdata: shown, hovertext: text, hoverinfo: "text" };
}

function drawMap() {
  const shown = rankedSites().filter((site) => mapped.has(site)).slice(0, MOST_MAPPED).reverse();
  const sizeFor = (some) => Math.max(4, Math.min(14, 170 / Math.sqrt(some.length)));
  const at = (some) => ({ mode: "markers", x: pick(outputs.sites.x, some), y: pick(outputs.sites.y, some), ...sitePoints(some) });
  const valued = shown.filter((site) => isKnown(siteValues[site]));
  const size = sizeFor(valued);
  const colorbar = { title: { text: measure().title, side: "right" }, thickness: 12 };
  const traces = [
    { ...at(shown.filter((site) => !isKnown(siteValues[site]))), marker: { size: sizeFor(shown) / 2, color: "#aaa" } },
    { ...at(valued), marker: { size, colorbar, ...colouring(valued) } },
    { ...at([sitePicker.chosen].filter((site) => mapped.has(site))), hoverinfo: "skip", marker: { size: size + 9, symbol: "circle-open", color: "black", line: { width: 2 } } },
  ];
  plot(byId("site-map"), `sites, ${measure().title}`, traces, {
    height: 450, showlegend: false, uirevision: "keep the zoom",
    xaxis: axis(mapInCells ? "column" : "x", { exponentformat: "none" }),
    yaxis: axis(mapInCells ? "row" : "y", { exponentformat: "none", scaleanchor: "x", autorange: mapInCells ? "reversed" : true }),
  }, chooseSite);
  const absent = sites.length - shown.length;
  return `Grey sites have no such value.${absent ? ` Not on the map, but in the list: ${absent}.` : ""}`;
}

function drawRanking() {
  const shown = rankedSites().filter((site) => isKnown(siteValues[site])).slice(0, 20).reverse();
  const ticktext = shown.map((site) => plain(shortName(sites[site].name).slice(-30)));
  const bars = { type: "bar", orientation: "h", x: pick(siteValues, shown), y: range(shown.length), ...sitePoints(shown), marker: colouring(shown) };
  const layout = { height: 110 + 17 * shown.length, xaxis: axis(measure().title), yaxis: axis("", { tickvals: range(shown.length), ticktext }) };
  plot(byId("site-map"), `sites, ${measure().title}`, [bars], layout, chooseSite);
  return "For a map, give the observation data the columns x and y.";
}

function drawOverview() {
  byId("map-note").textContent = `${measure().note} ${mapped.size > 1 ? drawMap() : drawRanking()}`;
}

function rank() {
  const { byTool, byForecast, allOutputs, values } = measure();
  showSelect("site-tool", byTool);
  showSelect("site-group", measure() !== NO_MEASURE && !byForecast && !allOutputs);
  showSelect("worth-forecast", byForecast);
  siteValues = values();
  sitePicker.draw();
}

function recolour() {
  rank();
  drawOverview();
}

function chooseSite(number) {
  const site = sites[number];
  const isNew = number !== sitePicker.chosen;
  sitePicker.mark(number);
  drawOverview();
  if (!isNew) return;
  byId("site-title").textContent = site.name;
  const outliers = site.rows.filter((row) => outputs.outlier[row] >= 0);
  const reasons = new Set(outliers.map((row) => outputs.reasons[outputs.outlier[row]]));
  const dry = site.rows.filter((row) => realSamples.at(-1)?.missing[row]);
  byId("site-note").textContent = [
    outliers.length ? `Outliers: ${outliers.length} of its values (${[...reasons].join(", ")}).` : "",
    dry.length ? `Dry or missing in some runs: ${dry.length} of its ${site.rows.length} outputs.` : "",
    site.series.length > MOST_SERIES ? `These are the first ${MOST_SERIES} of its ${site.series.length} series.` : "",
  ].join(" ").trim();
  clearPlots(byId("site-plots"));
  for (const series of site.series.slice(0, MOST_SERIES)) {
    const choose = (row) => setTimeout(chooseForecast, 0, row);
    drawSeries(byId("site-plots").appendChild(element("div")), series, shortName(series.name).slice(-40), { ...outputs, choose });
  }
}

function goToSite(site, measureKey) {
  if (MEASURES[measureKey]?.isOffered) {
    byId("site-measure").value = measureKey;
    rank();
  }
  chooseSite(site);
  byId("sites").scrollIntoView();
}

// The map's worth is that of the forecast chosen last, among those that have any.
function followForecast(row) {
  if (!worthNumber.has(row)) return;
  byId("worth-forecast").value = row;
  if (sitePicker && measure().byForecast) recolour();
}

function groupOptions() {
  const groups = new Set(range(outputs.names.length).filter(isWeighted).map((row) => outputs.group[row]));
  return [[-1, "all groups"], ...[...groups].map((group) => [group, outputs.groups[group]])];
}

function startSites() {
  const offered = Object.entries(MEASURES).filter(([, found]) => found.isOffered);
  fillSelect("site-measure", offered.map(([key, found]) => [key, found.title]), recolour);
  showSelect("site-measure", offered.length);
  fillSelect("site-tool", realSamples.map((sample, at) => [at, sample.name]), recolour).value = realSamples.length - 1;
  fillSelect("site-group", groupOptions(), recolour);
  const forecasts = [...worthNumber.keys()].map((row) => [row, shortName(outputs.names[row])]);
  const follow = ({ target }) => (forecastExplorer?.numbers.has(Number(target.value)) ? chooseForecast(Number(target.value)) : recolour());
  fillSelect("worth-forecast", forecasts, follow);
  if (forecastExplorer) followForecast(forecastExplorer.picker.chosen);
  const words = sites.map((site) => [site.name, shortName(site.name), ...site.rows.map((row) => outputs.names[row])].join(" "));
  sitePicker = new Picker("site", {
    title: "sites",
    items: rankedSites,
    name: (site) => sites[site].name,
    words: (site) => words[site],
    header: () => ["Site", "data", measure().title],
    cells: (site) => [nameCell(sites[site].name), String(sites[site].rows.filter(isWeighted).length), numberCell(siteValues[site], 3)],
    choose: chooseSite,
  });
  rank();
  chooseSite(rankedSites()[0]);
}
