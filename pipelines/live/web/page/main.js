// Asks the server, and hands its answers to the page's parts.

import { byId, get } from "./common.js";
import { Diagram } from "./diagram.js";
import { showEvents } from "./events.js";
import { Grid } from "./grid.js";
import { showHealth } from "./health.js";
import { showProfiles } from "./profiles.js";
import { offerSearch } from "./search.js";
import { showTrend } from "./trend.js";
import { showViolations } from "./violations.js";

// A large grid's answers take the server's time from its frames, so they are asked for less often.
const pauseMs = buses => Math.min(Math.max(buses / 2, 250), 2000);

export let diagram = null;
let grid = null, asking = false, revisions = null;

function pick(item) {
  diagram.chosen = item;
  diagram.update();
  showTrend(grid, item).catch(() => {});
}

function find(item) {
  diagram.goTo(item);
  pick(item);
}

async function loadGrid() {
  const network = await get("network");
  if (network.refusal) return byId("pointed").textContent = `No diagram: ${network.refusal}`;
  grid = new Grid(network);
  diagram = new Diagram(grid, pick);
  offerSearch(grid, find);
}

async function showGrid(health, state) {
  const [flows, violations, events] = await Promise.all(["flows?wait_s=0", "violations", "events"].map(get));
  grid.update(health, state, flows.refusal ? null : flows);
  const notes = [...new Set([...violations.notes ?? [], flows.refusal ?? ""])];
  diagram.alarms = showViolations(grid, { ...violations, notes }, find);
  diagram.trips = showEvents(grid, events, find);
  diagram.update();
  if (diagram.chosen) await showTrend(grid, diagram.chosen);
}

async function refresh() {
  let status, live = false;
  try {
    const health = await get("health"), state = health.latency_ms.median === null ? null : await get("state");
    // The diagram is of one network.
    if ((revisions ??= health.revisions) !== health.revisions) return location.reload();
    live = Boolean(state && health.ready);
    status = live ? state.status : "no frames";
    showHealth(health, live);
    if (!asking) loadGrid().catch(() => asking = false);
    asking = true;
    if (state) {
      byId("time").textContent = state.timestamp.slice(0, 23).replace("T", " ");
      showProfiles(state, health);
      if (grid) await showGrid(health, state);
    }
  } catch (error) {
    [status, live] = [error.message.includes("token") ? error.message : "server unreachable", false];
    // A failed request is a TypeError too, but any other is this page's own fault.
    if (!/fetch|network|load failed|token/i.test(error.message)) reportError(error);
  }
  Object.assign(byId("status"), { textContent: status, className: live ? status : "" });
  document.body.classList.toggle("old", !live);
  setTimeout(refresh, pauseMs(grid?.buses.length ?? 0));
}

refresh();
