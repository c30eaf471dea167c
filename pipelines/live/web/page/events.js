// The lists of events and of reported switching. Only an alarm that nobody has reported looks like one.

import { byId, element, fixed } from "./common.js";

const OF_A_BRANCH = ["branch", "closing", "tap"];

const itemOf = (grid, { kind, element }) => grid.itemOf(OF_A_BRANCH.includes(kind) ? { branch: element } : { bus: Number(element) });
const isReported = ({ verdict }) => verdict === "logged";
const isAlarm = event => event.alarm && !isReported(event);
const isOver = ({ verdict }) => verdict === "withdrawn" || verdict === "undone";

function size({ size_mw, size_mvar }) {
  if (size_mw === null) return "";
  const [value, unit] = Math.abs(size_mw) >= Math.abs(size_mvar) ? [size_mw, "MW"] : [size_mvar, "Mvar"];
  return `, ${fixed(Math.abs(value), 0)} ${unit}`;
}

function wording(grid, event) {
  const { local_time, what, probability, others, verdict } = event, item = itemOf(grid, event);
  const text = `${local_time.replace(/\.\d+/, "")} ${item ? grid.name(item) : event.element}${what}${size(event)}.`;
  if (isReported(event)) return text;
  const odds = probability > 0.99 ? "over 99" : fixed(100 * probability, 0);
  return `${text} Chance ${odds} %${others.length ? `, or else ${others.join(", ")}` : ""}; ${verdict}`;
}

function row(grid, event, onPick) {
  const button = element("button", wording(grid, event), !isAlarm(event) ? "routine" : isOver(event) ? "" : "likely"), entry = element("li", "");
  button.onclick = () => onPick(event, itemOf(grid, event));
  entry.append(button);
  const changes = event.flows.map(({ branch, before_mw, after_mw }) => `${branch}: ${fixed(before_mw, 0)} → ${fixed(after_mw, 0)} MW`);
  if (isAlarm(event) && changes.length) entry.append(element("p", changes.slice(0, 3).join("; "), "note"));
  return entry;
}

let shown = null, unreported = [];

/** Returns the items to mark: those of the alarms that still stand. */
export function showEvents(grid, events, onPick) {
  // Only when they change, so that a refresh cannot take a row from under the pointer.
  if (shown !== (shown = JSON.stringify(events))) {
    const reported = events.filter(isReported);
    unreported = events.filter(event => !isReported(event));
    byId("events").replaceChildren(...unreported.map(event => row(grid, event, onPick)));
    byId("switching").replaceChildren(...reported.map(event => row(grid, event, onPick)));
    byId("reported").hidden = !reported.length;
  }
  return events.filter(event => event.stands && isAlarm(event)).flatMap(event => itemOf(grid, event) ?? []);
}

/** "None" would be a claim, so it is made only while events are being watched for. */
export function showEventCount(whyUnwatched) {
  const alarms = unreported.filter(isAlarm).length;
  const counts = unreported.length ? `${alarms} ${alarms === 1 ? "alarm" : "alarms"}, ${unreported.length - alarms} routine` : "none";
  const text = whyUnwatched ? `not being watched, since ${whyUnwatched}` : counts;
  Object.assign(byId("event-count"), { textContent: text, className: whyUnwatched ? "unwatched" : "" });
}
