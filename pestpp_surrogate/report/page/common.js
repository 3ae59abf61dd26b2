// The data, and what all parts of the page share. Users' names only ever become text.

const ARRAYS = { f4: Float32Array, f8: Float64Array, i4: Int32Array, u1: Uint8Array };
const PRIOR = "prior";
const WITH_ERROR = "with model error";
const LIMIT_COLOUR = "#b2182b";
const DIVERGING = [[0, "#2166ac"], [0.5, "#f4f4f4"], [1, "#b2182b"]];
const SEQUENTIAL = [[0, "#fff3c4"], [0.5, "#f0883e"], [1, "#7a0f2b"]];

function unpack(_, value) {
  if (!value?.packed) return value;
  const text = atob(value.base64);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return new ARRAYS[value.packed](bytes.buffer);
}

const byId = (id) => document.getElementById(id);
const { caseName, outputs, change, phi, worth, parameters, gridArrays } = JSON.parse(byId("data").textContent, unpack);
const range = (count, first = 0) => Array.from({ length: count }, (_, at) => first + at);
const isKnown = Number.isFinite;
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;
const pick = (values, rows) => rows.map((row) => (isKnown(values[row]) ? values[row] : null));

function evenly(rows, most) {
  const step = Math.ceil(rows.length / most);
  return rows.filter((_, at) => at % step === 0);
}

function quantile(values, share) {
  const ordered = Float64Array.from(values.filter(isKnown)).sort();
  return ordered[Math.round(share * (ordered.length - 1))];
}

function numberText(value, digits = 5) {
  return isKnown(value) ? String(Number(value.toPrecision(digits))) : "-";
}

// Plotly reads a little HTML in every text.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

// Drops PstFrom's boilerplate.
const shortName = (name) => name.replace(/\b[op]name:|_[op]type:[^_]+|usecol:|_inst:0|_pstyle:\w/g, "") || name;

const sampleLabel = (sample) => (sample.name === WITH_ERROR ? `pestpp-surrogate, ${WITH_ERROR}` : sample.name);

// Halves go to the even number, as on the screen.
function percentText(share) {
  const [exact, rounded] = [100 * share, Math.round(100 * share)];
  return isKnown(share) ? `${rounded - exact === 0.5 ? rounded - (rounded % 2) : rounded}%` : "-";
}

const fileName = (title) => `${caseName} ${title}`.replace(/[^\p{L}\p{N}-]+/gu, "_").slice(0, 120);
const rgbOf = (colour) => [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
const faded = (colour, opacity) => `rgba(${rgbOf(colour)},${opacity})`;

function element(tag, properties = {}, children = []) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Options are pairs of a value and a text.
function fillSelect(id, options, onchange) {
  const select = byId(id);
  select.replaceChildren(...options.map(([value, text]) => element("option", { value }, [text])));
  select.onchange = onchange;
  return select;
}

function showSelect(id, isShown) {
  byId(id).parentElement.hidden = !isShown;
}

function axis(title, more = {}) {
  return { title: { text: title, standoff: 6 }, automargin: true, zeroline: false, gridcolor: "#eee", exponentformat: "e", minexponent: 5, ...more };
}

// As it is zoomed now, with its title, and with 300 dots or more to the inch of a printed page.
function saveFigure(target) {
  const { layout, data, dataset, clientHeight } = target;
  const title = { text: plain(`${caseName}: ${dataset.title}`), font: { size: 14 }, y: 1, yanchor: "top", pad: { t: 10 } };
  const titled = structuredClone({ data, layout: { ...layout, title, margin: { ...layout.margin, t: layout.margin.t + 60 } } });
  Plotly.downloadImage(titled, { format: "png", width: 800, height: clientHeight + 60, scale: 3, filename: fileName(dataset.title) });
}

// `title` is for the saved figure. `onclick` gets the customdata of the point.
function plot(target, title, traces, layout, onclick) {
  const shared = {
    height: 340,
    margin: { l: 50, r: 15, t: 30, b: 40 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "closest",
    hoverlabel: { namelength: -1 },
  };
  // The buttons are listed so that none that needs a network can appear.
  const buttons = [[{ name: "Save figure", icon: Plotly.Icons.camera, click: saveFigure }, "zoom2d", "pan2d", "autoScale2d"]];
  const config = { responsive: true, displaylogo: false, modeBarButtons: buttons, doubleClick: "autosize", showTips: false };
  target.dataset.title = title;
  target.style.height = `${layout.height ?? shared.height}px`;
  Plotly.react(target, traces, { ...shared, ...layout }, config);
  target.removeAllListeners("plotly_click");
  target.on("plotly_click", ({ points: [point] }) => point.customdata !== undefined && onclick?.(point.customdata));
}

function clearPlots(container) {
  container.querySelectorAll(".js-plotly-plot").forEach((old) => Plotly.purge(old));
  container.replaceChildren();
}
