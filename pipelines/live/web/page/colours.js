// The three ways to colour the diagram, and their legends. Scales stay apart for colour-blind readers.

import { Z_95, element } from "./common.js";

export const PLAIN = "#aab2bd";
const SHADES = 24;
const LOW_TO_HIGH = ["#2458b3", "#8fb8e6", "#c9ccc4", "#f2a765", "#bf2a16"];
const LIGHT_TO_HEAVY = ["#ccd5de", "#8fb8c9", "#f0c24b", "#e8752a", "#a3120a"];
const SURE_TO_UNSURE = ["#d3dde0", "#6fb7a7", "#33709c", "#46186b"];

class Scale {
  constructor(title, low, high, digits, stops) {
    Object.assign(this, { title, low, high, digits, stops });
    const parts = stops.map(stop => [1, 3, 5].map(at => parseInt(stop.slice(at, at + 2), 16)));
    // Few shades, so that all of one shade are drawn in one stroke.
    this.shades = Array.from({ length: SHADES + 1 }, (_, shade) => {
      const place = shade / SHADES * (stops.length - 1), k = Math.min(Math.floor(place), stops.length - 2);
      return `rgb(${parts[k].map((part, i) => Math.round(part + (place - k) * (parts[k + 1][i] - part)))})`;
    });
  }

  colour(value) {
    if (value === null || value === undefined) return PLAIN;
    return this.shades[Math.round(SHADES * Math.min(Math.max((value - this.low) / (this.high - this.low), 0), 1))];
  }

  legend() {
    const [span, bar] = [element("span", `${this.title}: ${this.low.toFixed(this.digits)}`), element("i", "")];
    bar.style.background = `linear-gradient(to right, ${this.stops})`;
    span.append(bar, this.high.toFixed(this.digits));
    return span;
  }
}

/** A round number above nearly all of the values, so that the scale seldom changes. */
function ceiling(values) {
  const sorted = Float64Array.from(values.map(value => Math.abs(value ?? 0))).sort();
  const top = sorted[Math.floor(0.98 * (sorted.length - 1))] || 1, unit = 10 ** Math.floor(Math.log10(top));
  return unit * [1, 2, 5, 10].find(times => times * unit >= top);
}

/** Each bus's and each branch's colour, by index, and the scales. */
export function colouring(mode, { state, flows, isRated }) {
  const paint = (values, scale) => values ? { colour: index => scale.colour(values[index]), scale } : { colour: () => PLAIN };
  const fitted = (title, values, stops) => {
    const top = values && ceiling(values);
    return paint(values, values && new Scale(title, 0, top, Math.max(0, -Math.floor(Math.log10(top))), stops));
  };
  const bands = stds => stds?.map(std => std === null ? null : Z_95 * std);
  if (mode === "voltage") return { buses: paint(state?.vm, new Scale("Voltage, pu", 0.94, 1.06, 2, LOW_TO_HIGH)), branches: paint() };
  if (mode === "uncertainty") return {
    buses: fitted("Buses, ± pu", bands(state?.vm_std), SURE_TO_UNSURE),
    branches: fitted("Branches, ± MW", bands(flows?.p_mw_std), SURE_TO_UNSURE),
  };
  const branches = isRated ? paint(flows?.loading_pct, new Scale("Loading, %", 0, 100, 0, LIGHT_TO_HEAVY))
    : fitted("The case has no ratings, so MW", flows?.p_mw.map(mw => mw && Math.abs(mw)), LIGHT_TO_HEAVY);
  return { buses: paint(), branches };
}
