// The list of events that no log reported. Routine switching is listed too, but does not look like an alarm.

import { byId, element } from "./common.js";

const OF_A_BRANCH = ["branch", "closing", "tap"];
const WORDS = {
  branch: " tripped", closing: " closed", plant: ": its plant tripped", start: ": its plant's output rose",
  load: ": its load stepped", shunt: ": a capacitor or reactor switched", tap: ": its tap moved",
  "set-point": ": its set-point stepped", split: ": its busbar split", "dc-link": ": its DC link stepped",
  fault: ": a fault, nearest to this PMU", island: ": in an island", unknown: ": an unknown change near here",
};

const itemOf = (grid, { kind, element }) => grid.itemOf(OF_A_BRANCH.includes(kind) ? { branch: element } : { bus: Number(element) });
const whole = number => (Math.round(number) + 0).toFixed(0);

function size({ size_mw, size_mvar }) {
  if (size_mw === null) return "";
  const [value, unit] = Math.abs(size_mw) >= Math.abs(size_mvar) ? [size_mw, "MW"] : [size_mvar, "Mvar"];
  return `, ${whole(Math.abs(value))} ${unit}`;
}

const isAlarm = ({ alarm, verdict }) => alarm && verdict !== "withdrawn" && verdict !== "undone";

function row(grid, event, onPick) {
  const { timestamp, kind, probability, others, verdict, flows, alarm } = event, item = itemOf(grid, event);
  const odds = probability > 0.99 ? "over 99" : (100 * probability).toFixed(0);
  const alternatives = others.length ? `, or else ${others.join(", ")}` : "";
  const text = `${timestamp.slice(11, 19)} ${grid.name(item)}${WORDS[kind]}${size(event)}. Chance ${odds} %${alternatives}; ${verdict}`;
  const button = element("button", text, isAlarm(event) ? "likely" : alarm ? "" : "routine"), entry = element("li", "");
  button.onclick = () => onPick(item);
  const changes = flows.map(({ branch, before_mw, after_mw }) => `${branch}: ${whole(before_mw)} → ${whole(after_mw)} MW`);
  entry.append(button);
  if (alarm) entry.append(element("p", changes.join("; "), "note"));
  return entry;
}

let shown = null;

/** Returns the items to mark: those of the alarms that still stand. */
export function showEvents(grid, events, onPick) {
  // Only when they change, so that a refresh cannot take a row from under the pointer.
  if (shown !== (shown = JSON.stringify(events))) {
    byId("events").replaceChildren(...events.map(event => row(grid, event, onPick)));
    byId("event-count").textContent = events.length || "none";
  }
  return events.filter(({ stands, alarm }) => stands && alarm).map(event => itemOf(grid, event));
}
