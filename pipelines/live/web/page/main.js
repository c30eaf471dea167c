// Asks the server, and hands its answers to the page's parts.

import { TokenError, byId, get } from "./common.js";
import { Diagram } from "./diagram.js";
import { showEvents } from "./events.js";
import { Grid } from "./grid.js";
import { showHealth } from "./health.js";
import { noteFigures, noteTokenProblem } from "./liveness.js";
import { showProfiles } from "./profiles.js";
import { showRecord } from "./record.js";
import { offerSearch } from "./search.js";
import { showTrend } from "./trend.js";
import { showViolations } from "./violations.js";

export let diagram = null;
let grid = null, asking = false, revisions = null, hasListedEvents = false;

// A large grid's answers take the server's time from its frames, so they are asked for less often.
const pauseMs = () => Math.min(Math.max((grid?.buses.length ?? 0) / 2, 250), 2000);

function pick(item) {
  diagram.chosen = item;
  diagram.update();
  showTrend(grid, item).catch(() => {});
}

function find(item) {
  diagram.goTo(item);
  pick(item);
}

function study(event, item) {
  showRecord(event.id);
  if (item) find(item);
}

async function loadGrid() {
  const network = await get("network", 120_000);
  if (network.refusal) return byId("pointed").textContent = `No diagram: ${network.refusal}`;
  grid = new Grid(network);
  diagram = new Diagram(grid, pick);
  offerSearch(grid, find);
}

/** With no `state` there has been no frame yet, but there are open lines to draw and past events to list. */
async function showGrid(health, state) {
  const nothing = { refusal: "" };
  const [events, flows, violations] = await Promise.all([get("events?switching=true"), ...["flows?wait_s=0", "violations"].map(path => state ? get(path) : nothing)]);
  grid.update(health, state, "refusal" in flows ? null : flows);
  const notes = [...new Set([...violations.notes ?? [], flows.refusal ?? ""])];
  diagram.alarms = showViolations(grid, { ...violations, notes }, find);
  if (!events.refusal) diagram.trips = showEvents(grid, events, study);
  hasListedEvents = !events.refusal;
  diagram.update();
  if (diagram.chosen && state) await showTrend(grid, diagram.chosen);
}

async function showAll() {
  const askedAt = performance.now(), health = await get("health");
  if (health.refusal) return;
  const state = health.frame_age_s === null ? null : await get("state");
  if (state?.refusal) return;
  // The diagram is of one network.
  if ((revisions ??= health.revisions) !== health.revisions) return location.reload();
  showHealth(health, Boolean(state && health.ready));
  if (!asking) loadGrid().catch(() => asking = false);
  asking = true;
  if (state) {
    byId("time").textContent = state.timestamp.slice(0, 23).replace("T", " ");
    showProfiles(state, health);
  }
  if (grid) await showGrid(health, state);
  noteFigures({ status: state?.status, frameAgeS: health.frame_age_s, askedAt, pauseMs: pauseMs(), unwatched: health.events_unwatched ?? (hasListedEvents ? null : "the page has not got the grid") });
}

async function refresh() {
  try {
    await showAll();
  } catch (error) {
    if (error instanceof TokenError) noteTokenProblem(error.message);
    // A failed request is a TypeError too, but any other is this page's own fault.
    else if (!/fetch|network|load failed|time|abort/i.test(`${error.name} ${error.message}`)) reportError(error);
  }
  setTimeout(refresh, pauseMs());
}

refresh();
