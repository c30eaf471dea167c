// The last minutes of the chosen bus or branch, with its 95 % band.

import { MARGIN, Z_95, byId, cleared, get, valueAxis } from "./common.js";

const SHORTEST_S = 60, LONGEST_S = 300, GAP_S = 3;
const DOUBTFUL = ["stale", "unreliable"];

function subject(grid, { kind, index }) {
  if (kind === "bus") {
    const { bus, vm_min, vm_max } = grid.buses[index];
    return { query: `bus=${bus}`, series: "vm", unit: "voltage, pu", limits: [vm_min, vm_max] };
  }
  const { branch, rating_mva } = grid.branches[index], query = `branch=${branch}`;
  return rating_mva === null ? { query, series: "p_mw", unit: "MW", limits: [] } : { query, series: "loading_pct", unit: "loading, %", limits: [100] };
}

let asked = 0;

export async function showTrend(grid, item) {
  const turn = ++asked;
  byId("chosen").textContent = item ? `${grid.name(item)}: ${subject(grid, item).unit}` : "Trend";
  byId("figures").textContent = item ? grid.figures(item) : "Pick a bus or a branch on the diagram.";
  const { query, series, limits } = item ? subject(grid, item) : {}, trend = item && await get(`trend?${query}`);
  if (turn !== asked) return;
  const view = cleared(byId("trend"));
  if (!trend?.timestamps) return;
  const now = Date.parse(trend.timestamps.at(-1));
  const samples = trend.timestamps.map((stamp, k) => ({
    age: (now - Date.parse(stamp)) / 1000, value: trend.series[series][k], reach: Z_95 * trend.series[`${series}_std`][k], doubtful: DOUBTFUL.includes(trend.status[k]),
  })).filter(({ value, reach, age }) => value !== null && age >= 0 && age <= LONGEST_S && (reach > 0 || item.kind === "branch"));
  if (samples.length) draw(view, samples, limits.filter(limit => limit !== null));
}

function draw(view, samples, limits) {
  const { pen, width, height } = view;
  let low = Math.min(...samples.map(({ value, reach }) => value - reach)), high = Math.max(...samples.map(({ value, reach }) => value + reach));
  const room = Math.max(high - low, 1e-3 * Math.abs(high), 1e-3);
  // A far limit would flatten the curve.
  const near = limits.filter(limit => limit > low - 2 * room && limit < high + 2 * room);
  [low, high] = [Math.min(low, ...near) - room / 8, Math.max(high, ...near) + room / 8];
  const y = valueAxis(view, low, high), span = Math.max(SHORTEST_S, samples[0].age);
  const x = age => width - MARGIN.right - age / span * (width - MARGIN.left - MARGIN.right);
  for (let age = 0; age <= span; age += span > 120 ? 60 : 20) pen.fillText(age ? `−${age} s` : "now", Math.min(x(age), width - 14), height - 7);
  samples.forEach((to, k) => {
    const from = k && samples[k - 1].age - to.age <= GAP_S ? samples[k - 1] : { ...to, age: to.age + 0.5 };
    Object.assign(pen, to.doubtful ? { fillStyle: "#e1e4e8", strokeStyle: "#7b8594" } : { fillStyle: "#c6dbf5", strokeStyle: "#17509e" }, { lineWidth: 2 });
    pen.beginPath();
    for (const [{ age, value, reach }, sign] of [[from, 1], [to, 1], [to, -1], [from, -1]]) pen.lineTo(Math.round(x(age)), y(value + sign * reach));
    pen.fill();
    pen.beginPath();
    for (const { age, value } of [from, to]) pen.lineTo(x(age), y(value));
    pen.stroke();
  });
  Object.assign(pen, { fillStyle: "#c4121a", textAlign: "left" });
  for (const limit of near) {
    pen.fillRect(MARGIN.left, y(limit), width - MARGIN.left - MARGIN.right, 1);
    pen.fillText("limit", MARGIN.left + 4, y(limit) - 7);
  }
}
