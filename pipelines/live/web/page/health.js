// The facts along the top, the problems and the PMUs.

import { byId, duration, element } from "./common.js";

function anchorText({ age_s, disagreement }) {
  if (age_s === null) return "none: PMUs only";
  const { vm_mape_pct, va_mae_rad } = disagreement;
  const misses = [vm_mape_pct === null ? "" : `${vm_mape_pct.toFixed(2)} %`, va_mae_rad === null ? "" : `${(va_mae_rad * 180 / Math.PI).toFixed(2)}°`];
  return `${duration(age_s)}; ${misses.filter(Boolean).join(", ")}`;
}

function telemetryText(telemetry) {
  if (!telemetry || telemetry.age_s === null) return "none";
  const bad = telemetry.bad_points.length;
  return `${duration(Math.max(telemetry.age_s, 0))} old${bad ? `; ${bad} bad` : ""}`;
}

function pmuItem({ bus, flagged_share }, { dead, unseen }, live) {
  const bad = Object.keys(flagged_share).filter(channel => flagged_share[channel] > 0.1);
  if (!live || dead.includes(bus)) return element("li", `Bus ${bus}: ${live ? "dead" : "no data"}`, "unknown");
  if (unseen.includes(bus)) return element("li", `Bus ${bus}: in another island`, "unknown");
  if (!bad.length) return element("li", `Bus ${bus}: ok`);
  return element("li", `Bus ${bus}: ${bad.length > 4 ? `${bad.length} channels` : bad.join(" ")}`, "bad");
}

export function showHealth(health, live) {
  const { median, p99, frame_period } = health.latency_ms;
  byId("topology").textContent = health.topology + (health.finetuning ? " (fine-tuning)" : "");
  byId("model").textContent = `${health.model} v${health.version}${health.derived ? " (derived)" : ""}`;
  byId("latency").textContent = median === null ? "–" : `${median.toFixed(1)}, ${p99.toFixed(1)} of ${frame_period.toFixed(1)} ms`;
  byId("anchor").textContent = anchorText(health.anchor);
  Object.assign(byId("telemetry"), { textContent: telemetryText(health.telemetry), title: health.telemetry?.bad_points.join(" ") ?? "" });
  byId("attention").hidden = !health.problems.length;
  byId("problems").replaceChildren(...health.problems.map(problem => element("li", problem)));
  byId("pmus").replaceChildren(...health.pmus.map(pmu => pmuItem(pmu, health, live)));
}
