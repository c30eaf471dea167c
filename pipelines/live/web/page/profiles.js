// Every bus's magnitude and angle side by side.

import { MARGIN, Z_95, band, byId, cleared, placeOf, sizeOf, valueAxis } from "./common.js";

const ranges = {};
let pointer = null;

for (const canvas of [byId("vm"), byId("va")]) {
  canvas.onmousemove = event => pointer = (placeOf(event).x - MARGIN.left) / (sizeOf(canvas).width - MARGIN.left - MARGIN.right);
  canvas.onmouseleave = () => pointer = null;
}

function draw(id, buses, values, stds, pmus) {
  const view = cleared(byId(id)), { pen, width, height } = view;
  const known = values.flatMap((value, i) => value === null ? [] : [i]);
  if (!known.length) return;
  const edge = sign => known.map(i => values[i] + sign * Z_95 * stds[i]);
  const [lowest, highest] = [Math.min(...edge(-1)), Math.max(...edge(1))];
  // The axis widens at once and narrows slowly, so that it does not flicker.
  const [oldLow, oldHigh] = ranges[id] ?? [lowest, highest];
  const low = Math.min(lowest, oldLow + (lowest - oldLow) / 50), high = Math.max(highest, oldHigh + (highest - oldHigh) / 50);
  ranges[id] = [low, high];
  const step = (width - MARGIN.left - MARGIN.right) / buses.length, x = i => MARGIN.left + (i + 0.5) * step;
  const y = valueAxis(view, low, high), bar = Math.max(Math.min(step - 2, 14), 1);
  for (let i = 0; i < buses.length; i += Math.ceil(56 / step)) pen.fillText(buses[i], x(i), height - 7);
  for (const [hasPmu, shade, mark] of [[false, "#b9d3f2", "#17509e"], [true, "#f8cfa5", "#c25b00"]]) {
    const own = known.filter(i => pmus.has(buses[i]) === hasPmu);
    pen.fillStyle = shade;
    for (const i of own) pen.fillRect(x(i) - bar / 2, y(values[i] + Z_95 * stds[i]), bar, y(0) - y(2 * Z_95 * stds[i]));
    pen.fillStyle = mark;
    for (const i of own) pen.fillRect(x(i) - bar / 2, y(values[i]) - 1, bar, 2);
  }
}

export function showProfiles(state, health) {
  const pmus = new Set(health.pmus.map(pmu => pmu.bus)), dead = new Set(state.dead);
  const zero = [...pmus].map(bus => state.va[state.buses.indexOf(bus)]).find(angle => angle !== null);
  const angles = state.va.map(angle => angle === null ? null : (angle - zero + 540) % 360 - 180);
  draw("vm", state.buses, state.vm.map((vm, i) => dead.has(state.buses[i]) ? null : vm), state.vm_std, pmus);
  draw("va", state.buses, angles, state.va_std, pmus);
  const i = Math.floor(pointer * state.buses.length), bus = state.buses[i];
  byId("reading").textContent = pointer === null || bus === undefined ? "" : dead.has(bus) ? `Bus ${bus}: dead` :
    `Bus ${bus}: ${band(state.vm[i], state.vm_std[i], 4)} pu, ${band(angles[i], state.va_std[i], 2)}°`;
}
