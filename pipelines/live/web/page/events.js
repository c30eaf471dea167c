// The list of trips that no log reported.

import { byId, element } from "./common.js";

const itemOf = (grid, { kind, element }) => grid.itemOf(kind === "plant" ? { bus: Number(element) } : { branch: element });

function row(grid, event, onPick) {
  const { timestamp, kind, probability, others, verdict, flows } = event, item = itemOf(grid, event);
  const what = `${grid.name(item)}${kind === "plant" ? ": its plant" : ""} tripped`;
  const odds = probability > 0.99 ? "over 99" : (100 * probability).toFixed(0);
  const text = `${timestamp.slice(11, 19)} ${what}. Chance ${odds} %${others.length ? `, or else ${others.join(", ")}` : ""}; ${verdict}`;
  const button = element("button", text, verdict === "withdrawn" ? "" : "likely"), entry = element("li", "");
  button.onclick = () => onPick(item);
  const changes = flows.map(({ branch, before_mw, after_mw }) => `${branch}: ${before_mw.toFixed(0)} → ${after_mw.toFixed(0)} MW`);
  entry.append(button, element("p", changes.join("; "), "note"));
  return entry;
}

let shown = null;

/** Returns the items to mark: those of the events that still stand. */
export function showEvents(grid, events, onPick) {
  // Only when they change, so that a refresh cannot take a row from under the pointer.
  if (shown !== (shown = JSON.stringify(events))) {
    byId("events").replaceChildren(...events.map(event => row(grid, event, onPick)));
    byId("event-count").textContent = events.length || "none";
  }
  return events.filter(({ stands }) => stands).map(event => itemOf(grid, event));
}
