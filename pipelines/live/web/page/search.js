// Finding a bus or a branch by its number or its name.

import { byId, element } from "./common.js";

const OFFERED = 12;

export function offerSearch(grid, onPick) {
  const items = [["bus", grid.buses], ["branch", grid.branches]].flatMap(([kind, all]) => all.map((_, index) => ({ kind, index })));
  const entries = items.map(item => ({ item, name: grid.name(item), key: `${grid.name(item).toLowerCase()} ` }));
  const box = byId("search");

  function matches() {
    const text = box.value.trim().toLowerCase(), isWhole = ({ key }) => [`${text} `, `bus ${text} `, `branch ${text} `].some(start => key.startsWith(start));
    const found = text ? entries.filter(({ key }) => key.includes(text)) : [];
    return [...found.filter(isWhole), ...found.filter(entry => !isWhole(entry))];
  }

  box.oninput = () => byId("names").replaceChildren(...matches().slice(0, OFFERED).map(({ name }) => element("option", name)));
  box.onchange = () => matches().slice(0, 1).forEach(({ item }) => onPick(item));
}
