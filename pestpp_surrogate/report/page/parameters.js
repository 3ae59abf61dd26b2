// Any parameter group: maps of a field side by side, or else a bar for each parameter.

// Each gives the panels of a field, as pairs of a title and values.
const FIELD_MEASURES = {
  mean: {
    title: "mean", colorscale: "Viridis",
    panels: (view) => [...view.sides.map((side) => [side.name, side.mean]), ...(view.truth ? [["truth", view.truth]] : [])],
  },
  sd: { title: "standard deviation", of: "sd of ", colorscale: SEQUENTIAL, panels: (view) => view.sides.map((side) => [side.name, side.sd]) },
  change: {
    title: "change of the mean from the prior", of: "change in ", colorscale: DIVERGING, isSigned: true,
    panels: ({ sides: [prior, ...others] }) =>
      prior.name === PRIOR ? others.map((side) => [side.name, side.mean.map((value, at) => value - prior.mean[at])]) : [],
  },
  inside: {
    title: "truth inside the 95% band", colorscale: [[0, "#b2182b"], [1, "#e4e4e4"]], isShare: true,
    panels: (view) => view.sides.filter((side) => side.inside).map(({ name, inside }) => [`${name}: ${Math.round(100 * mean(inside.filter(isKnown)))}%`, inside]),
  },
};

// One for each forecast whose worth is mapped. All groups share its scale, so a pale map is one that
// matters little.
function worthMeasures(view) {
  return Object.fromEntries(parameters.worth.map(({ row, most }, at) => {
    const name = shortName(outputs.names[row]);
    const panels = () => [[plain(name), view.worth[at]]];
    return [`worth${row}`, { title: `worth of knowing each, for ${name}`, unit: "fall in the forecast's sd, %", colorscale: SEQUENTIAL, most, panels }];
  }));
}

function fieldTrace(view, values) {
  const hovertemplate = view.isGrid ? "row %{y}, column %{x}: %{z:.4g}<extra></extra>" : "%{x}, %{y}: %{marker.color:.4g}<extra></extra>";
  if (!view.isGrid) {
    const marker = { color: [...values], coloraxis: "coloraxis", size: Math.max(4, Math.min(16, 230 / Math.sqrt(values.length))) };
    return { mode: "markers", x: [...view.x], y: [...view.y], marker, hovertemplate };
  }
  const [x, y] = [view.x, view.y].map((places) => [...new Set(places)].sort((a, b) => a - b));
  const [column, row] = [x, y].map((places) => new Map(places.map((place, at) => [place, at])));
  const z = y.map(() => x.map(() => null));
  values.forEach((value, at) => (z[row.get(view.y[at])][column.get(view.x[at])] = value));
  return { type: "heatmap", x, y, z, coloraxis: "coloraxis", hoverongaps: false, hovertemplate };
}

function drawField(view, { title: measureTitle, panels: panelsOf, colorscale, isSigned, isShare, most, of = "", unit = of + view.unit }) {
  const panels = panelsOf(view);
  const pooled = panels.flatMap(([, values]) => [...values]);
  const limit = quantile(pooled.map(Math.abs), 0.995);
  const [cmin, cmax] = isShare ? [0, 1] : most ? [0, most] : isSigned ? [-limit, limit] : [quantile(pooled, 0.005), quantile(pooled, 0.995)];
  const extent = (places) => quantile([...places], 1) - quantile([...places], 0) || 1;
  const panelWidth = (byId("parameter-plot").clientWidth - 170) / panels.length;
  const layout = {
    uirevision: view.title,
    height: 110 + Math.max(160, Math.min(460, (panelWidth * extent(view.y)) / extent(view.x))),
    margin: { l: 50, r: 10, t: 50, b: 40 },
    showlegend: false,
    coloraxis: { cmin, cmax, colorscale, showscale: !isShare, colorbar: { thickness: 12, title: { text: unit, side: "right" } } },
    annotations: [],
  };
  const bare = { showgrid: false, exponentformat: "none", nticks: 4 };
  const traces = panels.map(([title, values], at) => {
    const number = at ? at + 1 : "";
    const domain = [(at + 0.02) / panels.length, (at + 0.98) / panels.length];
    layout[`xaxis${number}`] = axis(view.isGrid ? "column" : "x", { ...bare, domain, anchor: `y${number}`, matches: at ? "x" : undefined });
    const scale = at ? { matches: "y" } : { scaleanchor: "x" };
    layout[`yaxis${number}`] = axis(view.isGrid ? "row" : "y", { ...bare, visible: !at, anchor: `x${number}`, autorange: view.isGrid ? "reversed" : true, ...scale });
    layout.annotations.push({ text: title, xref: "paper", yref: "paper", x: mean(domain), y: 1, xanchor: "center", yanchor: "bottom", showarrow: false });
    return { ...fieldTrace(view, values), xaxis: `x${number}`, yaxis: `y${number}` };
  });
  plot(byId("parameter-plot"), `${view.title}, ${measureTitle}`, traces, layout);
  return isShare ? "Red marks where the truth is outside the band." : "";
}

function drawBars(view) {
  const places = range(view.names.length);
  const text = view.names.map(plain);
  const traces = view.sides.map((side, number) => {
    const reach = (ends) => places.map((at) => Math.abs(ends[at] - side.mean[at]));
    const error_y = { array: reach(side.high), arrayminus: reach(side.low), color: faded(side.colour, 0.6), width: 0, thickness: places.length > 40 ? 2 : 4 };
    const x = places.map((at) => at + 0.22 * (number - (view.sides.length - 1) / 2));
    return { name: side.name, x, y: [...side.mean], error_y, mode: "markers", marker: { color: side.colour }, text, hoverinfo: "text+y+name" };
  });
  if (view.truth) traces.push({ name: "truth", x: places, y: [...view.truth], mode: "markers", marker: { color: "black", symbol: "diamond-open" }, text, hoverinfo: "text+y+name" });
  const ticks = evenly(places, 30);
  const ticktext = ticks.map((at) => plain(shortName(view.names[at]).slice(-30)));
  const xaxis = axis("parameter", { tickvals: ticks, ticktext, range: [-0.7, places.length - 0.3] });
  plot(byId("parameter-plot"), `${view.title}, means and 95% bands`, traces, { height: 400, showlegend: true, xaxis, yaxis: axis(view.unit) });
  return "Means and 95% bands.";
}

function drawParameters(_, wanted) {
  const view = parameters.views[byId("parameter-view").value];
  const chosen = wanted ?? byId("parameter-measure").value;
  showSelect("parameter-measure", !view.names);
  let note;
  if (view.names) note = drawBars(view);
  else {
    const measures = { ...FIELD_MEASURES, ...worthMeasures(view) };
    const offered = Object.entries(measures).filter(([, found]) => found.panels(view).length);
    const select = fillSelect("parameter-measure", offered.map(([key, found]) => [key, found.title]), drawParameters);
    if (offered.some(([key]) => key === chosen)) select.value = chosen;
    note = drawField(view, measures[select.value]);
  }
  const count = view.sides[0].mean.length;
  byId("parameter-note").textContent = [
    note,
    count < view.of ? `${count.toLocaleString("en")} of its ${view.of.toLocaleString("en")} parameters are shown, evenly spread.` : "",
    parameters.leftOut ? `The ${parameters.leftOut} groups that moved least are not on the page.` : "",
  ].join(" ");
}

function goToParameters(view, forecast) {
  byId("parameter-view").value = view;
  drawParameters(undefined, `worth${forecast}`);
  byId("parameters").scrollIntoView();
}

function startParameters() {
  fillSelect("parameter-view", parameters.views.map((view, number) => [number, view.title]), drawParameters);
  drawParameters();
}
