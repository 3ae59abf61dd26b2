// Any output with no weight, or its change in a scenario: its histogram, band and limits in each
// sample, and its course through time.

let forecastExplorer;

function histogramTrace(sample, number) {
  const [lowest, highest] = [sample.lowest[number], sample.highest[number]];
  const heights = [...sample.heights.subarray(number * outputs.bins, (number + 1) * outputs.bins)];
  const edges = range(outputs.bins + 1).map((at) => lowest + ((highest - lowest) * at) / outputs.bins);
  return { x: [lowest, ...edges], heights: [0, ...heights, 0].map((height) => height / 255) };
}

// `prefix` starts the ids of its elements, and `what` is a word for the titles. `rows` are the
// outputs that have a histogram in `samples`.
class Explorer {
  constructor({ prefix, what, rows, samples, limits, order, onchoose }) {
    Object.assign(this, { prefix, what, samples, limits, onchoose, isChange: prefix === "change" });
    this.numbers = new Map(rows.map((row, number) => [row, number]));
    const best = (row) => this.samplesAt(row).at(-1);
    const hasLimits = Object.keys(limits).length > 0;
    const chance = (row) => Math.max(...(limits[row] ?? []).map((limit) => limit.chance));
    const ordered = rows.toSorted((a, b) => Math.max(chance(b), 0) - Math.max(chance(a), 0) || order(a) - order(b));
    this.picker = new Picker(prefix, {
      title: `bands of each ${what}`,
      items: () => ordered,
      name: (row) => outputs.names[row],
      words: (row) => `${outputs.names[row]} ${shortName(outputs.names[row])} ${groupOf(row)}`,
      header: () => [samples.at(-1).name, "2.5%", "97.5%", ...(hasLimits ? ["chance"] : [])],
      cells: (row) => [
        nameCell(outputs.names[row]), numberCell(best(row).low[row]), numberCell(best(row).high[row]),
        ...(hasLimits ? [[percentText(chance(row)), numberCell(chance(row))[1]]] : []),
      ],
      choose: (row) => this.choose(row),
    });
    this.picker.draw();
    const rowByName = new Map(rows.map((row) => [outputs.names[row], row]));
    const lines = [...document.querySelectorAll(`#named-${prefix}s tr[data-name]`)].filter((line) => rowByName.has(line.dataset.name));
    makeChoices(lines, (at) => this.choose(rowByName.get(lines[at].dataset.name)));
    this.lines = lines;
    this.first = ordered[0];
  }

  part(name) {
    return byId(`${this.prefix}-${name}`);
  }

  // A weighted output has no row in the forecast ensemble, unless it is a named forecast.
  samplesAt(row) {
    return this.samples.filter((sample) => sample.name !== WITH_ERROR || !isWeighted(row) || isKnown(sample.median[row]));
  }

  choose(row) {
    const name = outputs.names[row];
    this.picker.mark(row);
    this.lines.forEach((line) => line.classList.toggle("chosen", line.dataset.name === name));
    this.part("title").textContent = name;
    this.drawHistograms(row);
    this.drawNumbers(row);
    const series = allSeries[seriesOf[row]];
    const label = `${this.isChange ? "change in " : ""}${shortName(series.name).slice(-40)}`;
    const choose = (other) => this.numbers.has(other) && setTimeout(() => this.choose(other));
    this.part("series").hidden = series.rows.length < 2;
    if (series.rows.length > 1) drawSeries(this.part("series"), series, label, { ...this, marked: row, choose });
    drawChances(this.part("chances"), series, label, this.limits, choose);
    this.onchoose?.(row);
  }

  drawNumbers(row) {
    const samples = this.samplesAt(row);
    const hasGaps = samples.some((sample) => sample.missing[row]);
    const number = this.numbers.get(row);
    const cells = (sample) => [
      sampleLabel(sample),
      String(sample.runs),
      numberCell(sample.mean[number], 6),
      numberCell(sample.sd[number], 3),
      ...[sample.low, sample.median, sample.high].map((values) => numberCell(values[row], 6)),
      ...(hasGaps ? [`${sample.missing[row]}%`] : []),
    ];
    const header = ["", "runs", "mean", "sd", "2.5%", "median", "97.5%", ...(hasGaps ? ["dry or missing"] : [])];
    this.part("numbers").replaceChildren(...withSaving(`${this.what} ${shortName(outputs.names[row])}`, tableOf(header, samples.map(cells))));
    const chances = (this.limits[row] ?? []).map(({ side, value, chance, error }) =>
      `Chance that it is ${side} ${value}: ${percentText(chance)} (sampling error ${percentText(error)}).`);
    this.part("chance").textContent = chances.join(" ");
    const isUnsupported = !this.isChange && outputs.unsupported.includes(groupOf(row));
    this.part("note").textContent = `Group ${groupOf(row)}.${isUnsupported ? " There are no data of its kind, so the model's error here is a guess." : ""}`;
  }

  // One row for each sample, so that a narrow posterior does not flatten the prior.
  drawHistograms(row) {
    const samples = this.samplesAt(row).filter((sample) => isKnown(sample.median[row]));
    const traces = samples.flatMap((sample, at) => {
      const floor = samples.length - 1 - at;
      const { x, heights } = histogramTrace(sample, this.numbers.get(row));
      const shared = { name: sampleLabel(sample), text: hoverText(sample, row), hoverinfo: "text" };
      const y = heights.map((height) => floor + 0.14 + 0.7 * height);
      const ends = [sample.low[row], sample.median[row], sample.high[row]];
      return [
        { ...shared, x, y, mode: "lines", line: { shape: "hv", width: 1, color: sample.colour }, fill: "toself", fillcolor: faded(sample.colour, 0.25), hoveron: "points" },
        { ...shared, x: ends, y: [floor, floor, floor], mode: "lines+markers", line: { width: 3, color: sample.colour }, marker: { size: [0, 9, 0] } },
      ];
    });
    const limits = (this.limits[row] ?? []).map(({ side, value, chance }) => [`limit: ${percentText(chance)} ${side}`, value, LIMIT_COLOUR]);
    const marks = [...limits, ...(this.isChange ? [] : marksOf(row, traces.flatMap((trace) => trace.x)))];
    const ticktext = samples.map((sample) => sample.name).reverse();
    const name = shortName(outputs.names[row]);
    plot(this.part("plot"), `${this.what} ${name}`, traces, {
      height: 280,
      showlegend: false,
      margin: { l: 50, r: 15, t: 22, b: 40 },
      xaxis: axis(`${this.isChange ? "change in " : ""}${plain(name)}`),
      yaxis: axis("", { tickvals: range(samples.length).map((at) => at + 0.3), ticktext, showgrid: false, fixedrange: true, range: [-0.2, samples.length] }),
      shapes: marks.map(([, x, color = "black"]) => ({ type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, line: { width: 1.5, dash: "dash", color } })),
      annotations: marks.map(([text, x, color], at) => ({ text, x, yref: "paper", y: 1, yshift: -16 * at, yanchor: "bottom", font: { color }, bgcolor: "white", showarrow: false })),
    });
  }
}

// An obsval that may be a placeholder never stretches the axis.
function marksOf(row, drawn) {
  const [obsval, truth] = [outputs.obsval[row], outputs.truth?.[row]];
  const marks = isKnown(truth) ? [["truth", truth]] : [];
  if (outputs.isHeldBack[row] || isWeighted(row)) return isKnown(obsval) ? [...marks, ["measured", obsval]] : marks;
  const isInside = obsval !== 0 && obsval >= quantile(drawn, 0) && obsval <= quantile(drawn, 1);
  return isInside && !marks.length ? [["obsval, which may be a placeholder", obsval]] : marks;
}

// The named forecasts lead, and then the last time of each series.
function forecastOrder(row) {
  const isLast = seriesOf[row + 1] !== seriesOf[row];
  return outputs.rank[row] >= 0 ? outputs.rank[row] : outputs.names.length * (isLast ? 1 : 2);
}

function startForecasts() {
  const rows = [...outputs.forecasts];
  const isAny = rows.length > 0 && outputs.samples.length > 0;
  byId("forecast-explorer").hidden = !isAny;
  byId("no-forecasts").hidden = isAny;
  if (!isAny) return;
  const onchoose = (row) => {
    drawWorth(row);
    followForecast(row);
  };
  forecastExplorer = new Explorer({ prefix: "forecast", what: "forecast", rows, samples: outputs.samples, limits: outputs.limits, order: forecastOrder, onchoose });
  forecastExplorer.choose(forecastExplorer.first);
}

function startChange() {
  if (!change?.rows.length) return;
  const explorer = new Explorer({ prefix: "change", what: "change in", rows: [...change.rows], samples: [change.sample], limits: change.limits, order: forecastOrder });
  explorer.choose(explorer.first);
}

function chooseForecast(row) {
  if (forecastExplorer?.numbers.has(row)) forecastExplorer.choose(row);
}
