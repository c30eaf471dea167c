// The grid and its latest figures, and what a bus or a branch is called. An item is `{ kind, index }`.

import { band } from "./common.js";

export class Grid {
  constructor(network) {
    Object.assign(this, network, { state: null, flows: null, switched: new Set(), dead: new Set() });
    this.busIndex = new Map(this.buses.map(({ bus }, index) => [bus, index]));
    this.branchIndex = new Map(this.branches.map(({ branch }, index) => [branch, index]));
    this.isRated = this.branches.some(({ rating_mva }) => rating_mva !== null);
  }

  update(health, state, flows) {
    Object.assign(this, { state, flows, switched: new Set([...health.open, ...health.closed]), dead: new Set(health.dead) });
  }

  isOpen(index) {
    const { branch, in_service } = this.branches[index];
    return in_service === this.switched.has(branch);
  }

  /** Null if the grid has no such element, as for an event from before it was revised. */
  itemOf({ bus, branch }) {
    const index = branch ? this.branchIndex.get(branch) : this.busIndex.get(bus);
    return index === undefined ? null : { kind: branch ? "branch" : "bus", index };
  }

  name({ kind, index }) {
    if (kind === "bus") return `Bus ${this.buses[index].bus} ${this.buses[index].name}`.trim();
    const { branch, label } = this.branches[index];
    const ends = branch.split("-", 2).map(bus => this.buses[this.busIndex.get(Number(bus))]?.name);
    return `Branch ${branch}${ends.every(Boolean) ? ` ${ends.join(" – ")}` : ""}${label.length > 2 ? ` (${label})` : ""}`;
  }

  /** With 95 % bands. */
  figures({ kind, index }) {
    const { state, flows } = this;
    if (kind === "bus") {
      const { bus, kv, pmu } = this.buses[index];
      const voltage = this.dead.has(bus) ? "dead" : state ? `${band(state.vm[index], state.vm_std[index], 4)} pu` : "";
      return [voltage, kv ? `${kv} kV` : "", pmu ? "PMU" : ""].filter(Boolean).join(", ");
    }
    if (this.isOpen(index)) return "open";
    if (!flows) return "no flows yet";
    const { branch, rating_mva } = this.branches[index], of = name => band(flows[name][index], flows[`${name}_std`][index], 1);
    const loading = rating_mva === null ? "no rating" : `${of("loading_pct")} % of ${rating_mva.toFixed(0)} MVA`;
    return `${of("p_mw")} MW and ${of("q_mvar")} Mvar from bus ${branch.split("-")[0]}, ${loading}`;
  }
}
