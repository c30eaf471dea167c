// The list of likely violations.

import { band, byId, element } from "./common.js";

const LIKELY = 0.5;

function wording(grid, { kind, value, std, limit, chance, ...where }) {
  const figures = kind === "overload" ? `${band(value, std, 0)} %` : `${band(value, std, 3)} pu, limit ${limit.toFixed(3)}`;
  const odds = chance > 0.99 ? "over 99" : (100 * chance).toFixed(0);
  return `${grid.name(grid.itemOf(where))}: ${kind}, ${figures}. Chance ${odds} %`;
}

/** Returns the items that are more likely beyond their limits than not. */
export function showViolations(grid, { violations = [], count, notes = [], status, refusal }, onPick) {
  const list = byId("violations");
  // Rows are kept, and answer at the press, so that a refresh cannot take one from under the pointer.
  while (list.children.length > violations.length) list.lastChild.remove();
  violations.forEach((violation, row) => {
    const button = (list.children[row] ?? list.appendChild(element("li", ""))).firstChild ?? list.lastChild.appendChild(element("button", ""));
    Object.assign(button, { textContent: wording(grid, violation), className: violation.chance > LIKELY ? "likely" : "" });
    button.onpointerdown = () => onPick(grid.itemOf(violation));
    button.onclick = event => event.detail || onPick(grid.itemOf(violation));
  });
  const doubt = ["stale", "unreliable"].includes(status) ? [`The estimate is ${status}, so these chances do not hold.`] : [];
  byId("violation-count").textContent = refusal !== undefined ? "" : `(chance of 5 % or more): ${doubt.length ? "not known" : count || "none"}`;
  byId("unjudged").textContent = refusal ?? [...doubt, ...notes].join(" ");
  return violations.filter(({ chance }) => chance > LIKELY).map(violation => grid.itemOf(violation));
}
