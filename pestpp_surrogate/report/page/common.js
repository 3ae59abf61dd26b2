// The data, and what all parts of the page share. Users' names only ever become text.

const ARRAYS = { f4: Float32Array, f8: Float64Array, i4: Int32Array, u1: Uint8Array };
const PRIOR = "prior";
const WITH_ERROR = "with model error";
const MOST_LISTED = 200;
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
const { outputs, phi, worth, parameters } = JSON.parse(byId("data").textContent, unpack);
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

function faded(colour, opacity) {
  const parts = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return `rgba(${parts},${opacity})`;
}

function element(tag, properties = {}, children = []) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The first cell of each row is a name.
function tableOf(header, rows) {
  const line = (cells, tag) =>
    element("tr", {}, cells.map((text, at) => element(tag, { className: at ? "tight" : "name" }, [text])));
  const head = element("thead", {}, [line(header, "th")]);
  return element("table", {}, [head, element("tbody", {}, rows.map((cells) => line(cells, "td")))]);
}

function makeChoice(row, choose) {
  row.classList.add("choice");
  row.tabIndex = 0;
  row.onclick = choose;
  row.onkeydown = (event) => event.key === "Enter" && choose();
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

// A search box over a table. `source` has items(), name(item), words(item), header(), cells(item)
// and choose(item). Enter, or typing a whole name, chooses the first match.
class Picker {
  constructor(prefix, source) {
    Object.assign(this, { prefix, source, chosen: -1, matches: [], search: byId(`${prefix}-search`) });
    this.search.oninput = () => {
      this.draw();
      if (this.matches.length === 1 || this.isExact(this.matches[0])) source.choose(this.matches[0]);
    };
    this.search.onkeydown = (event) => {
      if (event.key === "Enter" && this.matches.length) source.choose(this.matches[0]);
    };
  }

  get query() {
    return this.search.value.trim().toLowerCase();
  }

  isExact(item) {
    return item !== undefined && this.source.name(item).toLowerCase() === this.query;
  }

  draw() {
    const { source, prefix } = this;
    const parts = this.query.split(/[\s*]+/).filter(Boolean);
    const isMatch = (item) => parts.every((part) => source.words(item).toLowerCase().includes(part));
    this.matches = source.items().filter(isMatch).sort((a, b) => this.isExact(b) - this.isExact(a));
    const listed = this.matches.slice(0, MOST_LISTED);
    const table = tableOf(source.header(), listed.map(source.cells));
    this.rows = [...table.tBodies[0].rows];
    this.rows.forEach((row, at) => makeChoice(row, () => source.choose(listed[at])));
    byId(`${prefix}-list`).replaceChildren(table);
    const count = this.matches.length;
    const more = count > listed.length ? `The first ${listed.length} of ${count.toLocaleString("en")}; search for others.` : "";
    byId(`${prefix}-count`).textContent = count ? more : "Nothing matches.";
    this.mark(this.chosen);
  }

  mark(item) {
    this.chosen = item;
    this.rows.forEach((row, at) => row.classList.toggle("chosen", this.matches[at] === item));
  }
}

function axis(title, more = {}) {
  return { title: { text: title, standoff: 6 }, automargin: true, zeroline: false, gridcolor: "#eee", exponentformat: "e", minexponent: 5, ...more };
}

// `onclick` gets the customdata of the point.
function plot(target, traces, layout, onclick) {
  const shared = {
    height: 340,
    margin: { l: 50, r: 15, t: 30, b: 40 },
    font: { family: "system-ui, sans-serif", size: 12 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: "closest",
    hoverlabel: { namelength: -1 },
  };
  // The buttons are listed so that none that needs a network can appear.
  const buttons = [["toImage", "zoom2d", "pan2d", "autoScale2d"]];
  const config = { responsive: true, displaylogo: false, modeBarButtons: buttons, doubleClick: "autosize", showTips: false };
  target.style.height = `${layout.height ?? shared.height}px`;
  Plotly.react(target, traces, { ...shared, ...layout }, config);
  target.removeAllListeners("plotly_click");
  target.on("plotly_click", ({ points: [point] }) => point.customdata !== undefined && onclick?.(point.customdata));
}

function clearPlots(container) {
  container.querySelectorAll(".js-plotly-plot").forEach((old) => Plotly.purge(old));
  container.replaceChildren();
}
