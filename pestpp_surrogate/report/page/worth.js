// What would narrow a forecast: the table of `pestpp-surrogate worth`.

const ACTION_TITLES = new Map([
  ["add", "If this were measured"],
  ["pick", "If the best set were measured"],
  ["drop", "Without these data"],
  ["know", "If this group were known"],
  ["parameter", "If this parameter were known"],
]);
const MOST_ACTIONS = 5;
const worthNumber = new Map([...(worth?.forecasts ?? [])].map((row, number) => [row, number]));

// The largest effect first. `change` is in percent of today's sd, and `upper` is the cautious end of
// its range, if it has one.
function effectsOn(row, action) {
  const number = worthNumber.get(row);
  const count = worth.names.length;
  const percent = (ratios, at) => 100 * (ratios[number * count + at] - 1);
  return range(count)
    .filter((at) => worth.actions[at] === action)
    .map((at) => ({ name: worth.names[at], site: worth.site[at], view: worth.view[at], change: percent(worth.ratios, at), upper: percent(worth.upper, at) }))
    .filter((effect) => isKnown(effect.change))
    .sort((a, b) => Math.abs(b.change) - Math.abs(a.change));
}

function drawWorth(row) {
  const hint = (text) => byId("worth").replaceChildren(element("p", { className: "note hint" }, [text]));
  if (!worth) return hint("To see which new data would narrow a forecast, run: pestpp-surrogate worth");
  if (!worthNumber.has(row)) {
    const more = worth.leftOut ? ` The file has ${worth.leftOut} more forecasts than this page.` : "";
    return hint(`This page holds no data worth for this forecast.${more}`);
  }
  const sd = worth.sdNow[worthNumber.get(row)];
  const tables = [...new Set([...ACTION_TITLES.keys(), ...worth.actions])].flatMap((action) => {
    const effects = effectsOn(row, action).slice(0, MOST_ACTIONS);
    const span = (effect, textOf) => [...new Set([effect.change, effect.upper].filter(isKnown).map(textOf))].join(" to ");
    const cells = (effect) => [
      nameCell(effect.name),
      span(effect, (percent) => numberText(sd * (1 + percent / 100), 3)),
      span(effect, (percent) => `${percent > 0 ? "+" : ""}${percent.toFixed(Math.abs(percent) < 10 ? 1 : 0)}%`),
    ];
    const heading = ACTION_TITLES.get(action) ?? action;
    const table = tableOf([heading, "sd", "change"], effects.map(cells));
    const placed = range(effects.length).filter((at) => effects[at].site >= 0 || effects[at].view >= 0);
    const goTo = ({ site, view }) => (site >= 0 ? goToSite(site, action) : goToParameters(view, row));
    makeChoices(placed.map((at) => table.tBodies[0].rows[at]), (at) => goTo(effects[placed[at]]), { leaves: true });
    return effects.length ? [element("div", {}, withSaving(`worth for ${shortName(outputs.names[row])}, ${heading}`, table))] : [];
  });
  if (!tables.length) return hint("The surrogate could not tell what would narrow this forecast.");
  const title = element("h3", {}, [`What would change its sd of ${numberText(sd, 3)}`]);
  byId("worth").replaceChildren(title, element("div", { className: "pair" }, tables));
}
