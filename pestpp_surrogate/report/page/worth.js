// What would narrow a forecast: the table of `pestpp-surrogate worth`.

const ACTION_TITLES = new Map([
  ["add", "If this were measured"],
  ["pick", "If the best set were measured"],
  ["drop", "Without these data"],
  ["know", "If these parameters were known"],
]);
const MOST_ACTIONS = 5;
const worthNumber = new Map([...(worth?.forecasts ?? [])].map((row, number) => [row, number]));

// The largest effect first. `change` is in percent of today's sd.
function effectsOn(row, action) {
  const number = worthNumber.get(row);
  const count = worth.names.length;
  return range(count)
    .filter((at) => worth.actions[at] === action)
    .map((at) => ({ name: worth.names[at], site: worth.site[at], change: 100 * (worth.ratios[number * count + at] - 1) }))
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
    const cells = ({ name, change }) => [shortName(name), numberText(sd * (1 + change / 100), 3), `${change > 0 ? "+" : ""}${change.toFixed(1)}%`];
    const table = tableOf([ACTION_TITLES.get(action) ?? action, "sd", "change"], effects.map(cells));
    effects.forEach(({ site }, at) => site >= 0 && makeChoice(table.tBodies[0].rows[at], () => goToSite(site, action)));
    return effects.length ? [element("div", {}, [table])] : [];
  });
  if (!tables.length) return hint("The surrogate could not tell what would narrow this forecast.");
  const title = element("h3", {}, [`What would change its sd of ${numberText(sd, 3)}`]);
  byId("worth").replaceChildren(title, element("div", { className: "pair" }, tables));
}
