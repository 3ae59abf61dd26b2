// Model input arrays on the model's own grid, with its wells.

const COLOUR_CLASSES = 24;
const VIRIDIS = ["#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725"];

function colourAt(stops, share) {
  const place = share * (stops.length - 1);
  const [from, to] = [Math.floor(place), Math.ceil(place)].map((at) => rgbOf(stops[at]));
  return `rgb(${from.map((part, at) => Math.round(part + (to[at] - part) * (place % 1)))})`;
}

// Plotly fills a trace with one colour, so the cells are sorted into classes.
function cellTraces(values, stops, low, high) {
  const { vertices, corners } = gridArrays;
  const size = corners.length / values.length;
  const classes = range(COLOUR_CLASSES).map(() => ({ x: [], y: [] }));
  values.forEach((value, cell) => {
    if (!isKnown(value)) return;
    const own = classes[Math.max(0, Math.min(COLOUR_CLASSES - 1, Math.floor((COLOUR_CLASSES * (value - low)) / (high - low || 1))))];
    const ring = [...corners.subarray(cell * size, (cell + 1) * size), corners[cell * size]];
    own.x.push(...ring.map((at) => vertices[2 * at]), null);
    own.y.push(...ring.map((at) => vertices[2 * at + 1]), null);
  });
  return classes.map((outlines, at) => {
    const color = colourAt(stops, (at + 0.5) / COLOUR_CLASSES);
    return { ...outlines, mode: "lines", line: { color, width: 0.5, simplify: false }, fill: "toself", fillcolor: color, hoverinfo: "skip", showlegend: false };
  }).filter((trace) => trace.x.length);
}

function pointsOf(pairs) {
  return { mode: "markers", x: [...pairs.filter((_, at) => at % 2 === 0)], y: [...pairs.filter((_, at) => at % 2)] };
}

function drawArray() {
  const array = gridArrays.arrays[byId("array-name").value];
  const layer = Number(byId("array-measure").value);
  const count = gridArrays.centres.length / 2;
  const values = [...array.values.subarray(layer * count, (layer + 1) * count)];
  // The mean and the realizations share a scale.
  const pooled = layer === 1 ? values : [...array.values.filter((_, at) => Math.floor(at / count) !== 1)];
  const [cmin, cmax] = [quantile(pooled, 0.005), quantile(pooled, 0.995)];
  const stops = layer === 1 ? SEQUENTIAL.map(([, colour]) => colour) : VIRIDIS;
  const unit = `${layer === 1 ? "sd of " : ""}${plain(array.unit)}`;
  const colouring = { cmin, cmax, colorscale: stops.map((colour, at) => [at / (stops.length - 1), colour]), colorbar: { title: { text: unit, side: "right" }, thickness: 12 } };
  const hasOutlines = gridArrays.corners.length > 0;
  const centres = pointsOf(gridArrays.centres);
  const shown = evenly(range(count).filter((cell) => isKnown(values[cell])), 5000);
  const traces = [
    ...(hasOutlines ? cellTraces(values, stops, cmin, cmax) : []),
    {
      mode: "markers", x: pick(centres.x, shown), y: pick(centres.y, shown), name: "cells", showlegend: false,
      hovertemplate: `%{x:.7~g}, %{y:.7~g}<br>${unit}: %{marker.color:.4g}<extra></extra>`,
      marker: { ...colouring, color: pick(values, shown), symbol: "square", size: 6, opacity: hasOutlines ? 0 : 1 },
    },
    { ...pointsOf(gridArrays.sites), name: "data", hoverinfo: "name", marker: { color: "black", size: 6 } },
    { ...pointsOf(gridArrays.wells), name: "well", hoverinfo: "name", marker: { color: "white", symbol: "triangle-down", size: 10, line: { width: 1, color: "black" } } },
  ];
  plot(byId("array-plot"), `${array.title}: ${byId("array-measure").selectedOptions[0].text}`, traces, {
    height: 520, showlegend: true, uirevision: "keep the zoom",
    xaxis: axis("x", { exponentformat: "none", showgrid: false }),
    yaxis: axis("y", { exponentformat: "none", showgrid: false, scaleanchor: "x" }),
  });
  byId("array-note").textContent = [
    hasOutlines ? "" : `${count.toLocaleString("en")} of the ${gridArrays.cells.toLocaleString("en")} cells are shown, as dots.`,
    gridArrays.leftOut ? `${gridArrays.leftOut} more arrays are in the folder only.` : "",
  ].join(" ");
}

function startArrays() {
  if (!gridArrays) return;
  const measures = ["mean", "standard deviation", ...gridArrays.labels.map((label) => `realization ${label}`)];
  fillSelect("array-name", gridArrays.arrays.map((array, at) => [at, array.title]), drawArray);
  fillSelect("array-measure", measures.map((text, at) => [at, text]), drawArray);
  drawArray();
}
