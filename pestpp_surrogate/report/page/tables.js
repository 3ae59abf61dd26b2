// Tables: choosing a row by mouse or keyboard, searching, and saving as CSV.

const MOST_LISTED = 200;
const MOST_PRINTED = 15;
const STEPS = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, End: Infinity, Home: -Infinity };

// A cell is a text, or a pair of the text to show and the value to save.
const shownOf = (cell) => (Array.isArray(cell) ? cell[0] : cell);
const savedOf = (cell) => (Array.isArray(cell) ? cell[1] : cell);
const nameCell = (name) => [shortName(name), name];
const numberCell = (value, digits) => [numberText(value, digits), isKnown(value) ? numberText(value, 7) : ""];

// The first cell of each row is a name.
function tableOf(header, rows) {
  const cellOf = (cell, tag, at) => {
    const made = element(tag, { className: at ? "tight" : "name" }, [shownOf(cell)]);
    made.dataset.value = savedOf(cell);
    return made;
  };
  const line = (cells, tag) => element("tr", {}, cells.map((cell, at) => cellOf(cell, tag, at)));
  const head = element("thead", {}, [line(header, "th")]);
  return element("table", {}, [head, element("tbody", {}, rows.map((cells) => line(cells, "td")))]);
}

// The rows are one stop of the Tab key, and the arrow keys move within them. If choosing leaves
// the list, only Enter or a click chooses.
function makeChoices(rows, choose, { leaves = false } = {}) {
  const stopAt = (at) => rows.forEach((row, other) => (row.tabIndex = other === at ? 0 : -1));
  rows.forEach((row, at) => {
    row.classList.add("choice");
    row.addEventListener("focus", () => stopAt(at));
    row.addEventListener("click", () => choose(at));
    row.addEventListener("keydown", (event) => {
      const isChoice = event.key === "Enter" || event.key === " ";
      if (event.ctrlKey || event.metaKey || event.altKey || !(isChoice || event.key in STEPS)) return;
      event.preventDefault();
      const next = isChoice ? at : Math.max(0, Math.min(rows.length - 1, at + STEPS[event.key]));
      rows[next].focus();
      if (isChoice || !leaves) choose(next);
    });
  });
  stopAt(0);
  return stopAt;
}

// The rule of spreadsheets.py: names that would become a formula, a number or a date.
const MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)";
const ALTERED = new RegExp(String.raw`^([=@\t\r].*|[-+].+|0\d+|\d{12,}|\d+e\d+|\d\d?[-/:]\d\d?|${MONTH}[-/]?\d+|\d\d?[-/]?${MONTH})$`, "is");
const NUMBER = /^[-+]?(\d+\.?\d*|\.\d+)(e[-+]\d+)?%?$/;

function csvCell(text) {
  const isNumber = NUMBER.test(text) && !/^\d+$/.test(text);
  const safe = ALTERED.test(text) && !isNumber ? `'${text}` : text;
  return /[",\r\n]/.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function cellsOf(table) {
  const valueOf = (cell) => cell.dataset.value ?? (cell.innerText.trim() === "-" ? "" : cell.innerText.trim());
  return [...table.rows].map((row) => [...row.cells].flatMap((cell) => Array(cell.colSpan).fill(valueOf(cell))));
}

function saveButton(title, rowsOf) {
  const onclick = () => {
    const text = rowsOf().map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("");
    // The byte order mark tells Excel that it is UTF-8.
    const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
    element("a", { href, download: `${fileName(title)}.csv` }).click();
  };
  return element("button", { className: "save", type: "button", ariaLabel: `Save as CSV: ${title}`, onclick }, ["Save table"]);
}

const withSaving = (title, table) => [table, saveButton(title, () => cellsOf(table))];

function startTables() {
  for (const table of document.querySelectorAll("table[data-title]")) {
    (table.closest(".scroll") ?? table).after(saveButton(table.dataset.title, () => cellsOf(table)));
  }
}

// A search box over a table. `source` has title, items(), name(item), words(item), header(),
// cells(item) and choose(item). Enter, or typing a whole name, chooses the first match.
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
    this.count = byId(`${prefix}-count`);
    this.printed = element("p", { className: "note printed" });
    const everyMatch = () => [source.header(), ...this.matches.map((item) => source.cells(item).map(savedOf))];
    this.count.after(this.printed, saveButton(source.title, everyMatch));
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
    this.rows.slice(MOST_PRINTED).forEach((row) => row.classList.add("unprinted"));
    this.stopAt = makeChoices(this.rows, (at) => source.choose(listed[at]));
    byId(`${prefix}-list`).replaceChildren(table);
    const count = this.matches.length;
    const first = (most) => `${count > most ? `The first ${most} of ` : ""}${count.toLocaleString("en")} row${count > 1 ? "s" : ""}`;
    this.count.textContent = count ? `${first(MOST_LISTED)}${count > MOST_LISTED ? "; search for others" : ""}.` : "Nothing matches.";
    this.printed.textContent = `${first(MOST_PRINTED)}${this.query ? ` that match "${this.query}"` : ""}.`;
    this.mark(this.chosen);
  }

  mark(item) {
    this.chosen = item;
    const at = this.matches.indexOf(item);
    this.rows.forEach((row, other) => row.classList.toggle("chosen", other === at));
    if (this.rows[at]) this.stopAt(at);
  }
}
