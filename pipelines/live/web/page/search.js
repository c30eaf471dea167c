// Finding a bus or a branch by its number or its name.

import { byId, element } from "./common.js";

const OFFERED = 12;

/** `30 26`, `30-26` and `branch 26 – 30 1` are all 26-30. Any other text stays as it is. */
function spelled(text) {
  const ends = text.match(/^(?:branch |line )?(\d+)[\s\-–_]+(\d+)(?:[\s\-–_]+(\d+))?$/);
  if (!ends) return text;
  const [first, second, circuit] = ends.slice(1).map(Number);
  return `branch ${Math.min(first, second)}-${Math.max(first, second)}${circuit > 1 ? `-${circuit}` : ""}`;
}

export function offerSearch(grid, onPick) {
  const items = [["bus", grid.buses], ["branch", grid.branches]].flatMap(([kind, all]) => all.map((_, index) => ({ kind, index })));
  const entries = items.map(item => ({ item, name: grid.name(item), key: `${grid.name(item).toLowerCase()} ` }));
  const box = byId("search");

  function matches() {
    const typed = box.value.trim().toLowerCase().replace(/\s+/g, " "), text = spelled(typed);
    const isWhole = ({ key }) => [`${text} `, `bus ${text} `, `branch ${text} `].some(start => key.startsWith(start));
    // A branch's numbers must be its own, or 1-2 would find 1-23. Its ends' names may come in either order.
    const words = typed.split(/[\s\-–]+/).filter(Boolean);
    const isFound = ({ key }) => /^branch \d+-\d+(-\d+)?$/.test(text) ? key.startsWith(`${text} `) || key.startsWith(`${text}-`) : words.every(word => key.includes(word));
    const found = words.length ? entries.filter(isFound) : [];
    const rank = entry => isWhole(entry) ? 0 : entry.key.includes(text) ? 1 : 2;
    return found.sort((a, b) => rank(a) - rank(b));
  }

  function tell(found) {
    byId("not-found").textContent = box.value.trim() && !found.length ? "No such bus or branch" : "";
    return found;
  }

  box.oninput = () => byId("names").replaceChildren(...tell(matches()).slice(0, OFFERED).map(({ name }) => element("option", name)));
  box.onchange = () => tell(matches()).slice(0, 1).forEach(({ item }) => onPick(item));
}
