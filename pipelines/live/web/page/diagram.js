// The diagram of the network.

import { PLAIN, colouring } from "./colours.js";
import { byId, cleared, element } from "./common.js";
import { Viewport } from "./viewport.js";

const INK = "#1c2430", ALARM = "#c4121a", CHOSEN = "#0a7d5c", TRIP = "#8a2be2";
const REACH_PIXELS = 9, MOST_LABELS = 70, BUSES_IN_A_CLOSE_VIEW = 60;

export class Diagram {
  constructor(grid, onPick) {
    Object.assign(this, { grid, canvas: byId("diagram"), chosen: null, pointedAt: null, alarms: [], trips: [], waiting: false });
    this.viewport = new Viewport(this.canvas, grid.points, {
      moved: () => this.redraw(),
      clicked: (x, y) => onPick(this.itemAt(x, y)),
      pointed: (x, y) => { this.pointedAt = this.itemAt(x, y); this.tell(); },
    });
    const kv = new Map(grid.buses.map(bus => [bus.point, bus.kv])), highest = Math.max(...kv.values(), 1);
    this.weights = grid.branches.map(({ points }) => Math.min(...(points ?? [-1]).map(point => kv.get(point) ?? 0)) > 0.6 * highest ? 2 : 1);
    this.byRank = grid.buses.map((_, index) => index).sort((a, b) => grid.buses[b].pmu - grid.buses[a].pmu || grid.buses[b].kv - grid.buses[a].kv);
    byId("colouring").onchange = () => this.update();
    byId("zoom-in").onclick = () => this.viewport.magnify(1.6);
    byId("zoom-out").onclick = () => this.viewport.magnify(1 / 1.6);
    byId("fit").onclick = () => this.viewport.fit();
    new ResizeObserver(() => this.redraw()).observe(this.canvas);
    this.update();
  }

  /** After the figures, the alarms or the choice have changed. */
  update() {
    this.colours = colouring(byId("colouring").value, this.grid);
    const scales = Object.values(this.colours).flatMap(({ scale }) => scale?.legend() ?? []);
    const marks = ["▢ PMU", "╌ open", "✕ dead", "red halo: likely violation", "violet: alarm", this.grid.own_coordinates ? "the case's coordinates" : "computed layout"];
    byId("legend").replaceChildren(...scales, ...marks.map(mark => element("span", mark)));
    this.tell();
    this.redraw();
  }

  tell() {
    const item = this.pointedAt;
    byId("pointed").textContent = item ? `${this.grid.name(item)}: ${this.grid.figures(item)}` : "Click to pick, drag to move, scroll to zoom.";
  }

  pointsOf({ kind, index }) {
    return kind === "bus" ? [this.grid.buses[index].point] : this.grid.branches[index].points ?? [];
  }

  goTo(item) {
    const points = this.pointsOf(item).map(point => this.grid.points[point]);
    const zoom = Math.max(this.viewport.zoom, Math.sqrt(this.grid.buses.length / BUSES_IN_A_CLOSE_VIEW));
    if (points.length && zoom > 1.5) this.viewport.show([0, 1].map(axis => (points[0][axis] + points.at(-1)[axis]) / 2), zoom);
  }

  /** A branch's ends in pixels. Further circuits lie beside the first. */
  segment(index) {
    const { points, branch } = this.grid.branches[index];
    if (!points) return null;
    const [[x, y], [u, v]] = [Math.min(...points), Math.max(...points)].map(point => this.pixels[point]);
    const circuit = Number(branch.split("-")[2] ?? 1), lane = Math.floor(circuit / 2) * (circuit % 2 ? -1 : 1);
    const aside = 0.8 * this.radius * Math.max(Math.min(lane, 3), -3) / (Math.hypot(u - x, v - y) || 1);
    const [dx, dy] = [(y - v) * aside, (u - x) * aside];
    return [x + dx, y + dy, u + dx, v + dy];
  }

  itemAt(x, y) {
    const nearest = (kind, distances, reach) => {
      const index = distances.reduce((best, distance, k) => distance < distances[best] ? k : best, 0);
      return distances[index] <= reach ? { kind, index } : null;
    };
    const toBuses = this.grid.buses.map(({ point }) => Math.hypot(this.pixels[point][0] - x, this.pixels[point][1] - y));
    return nearest("bus", toBuses, this.radius + 2) ?? nearest("branch", this.segments.map(segment => distanceTo(segment, x, y)), REACH_PIXELS / 2)
      ?? nearest("bus", toBuses, REACH_PIXELS + this.radius);
  }

  redraw() {
    if (!this.pixels) return this.draw();
    if (!this.waiting) requestAnimationFrame(() => { this.waiting = false; this.draw(); });
    this.waiting = true;
  }

  draw() {
    const { grid } = this, view = cleared(this.canvas), { pen } = view;
    this.pixels = this.viewport.project(grid.points);
    this.radius = Math.min(Math.max(0.11 * this.viewport.scale / Math.sqrt(grid.points.length), 1.7), 6);
    this.segments = grid.branches.map((_, index) => this.segment(index));
    const isSeen = (x, y, u = x, v = y) => Math.max(x, u) > -9 && Math.min(x, u) < view.width + 9 && Math.max(y, v) > -9 && Math.min(y, v) < view.height + 9;
    pen.lineCap = "round";
    for (const item of this.alarms) this.halo(pen, item, `${ALARM}55`);
    for (const item of this.trips) this.halo(pen, item, TRIP);
    if (this.chosen) this.halo(pen, this.chosen, `${CHOSEN}88`);
    pen.lineCap = "butt";
    this.drawBranches(pen, isSeen);
    const seen = this.byRank.filter(index => isSeen(...this.pixels[grid.buses[index].point]));
    this.drawBuses(pen, seen);
    this.drawLabels(view, seen);
  }

  halo(pen, item, colour) {
    const line = item.kind === "bus" ? this.pixels[this.pointsOf(item)[0]] : this.segments[item.index];
    if (!line) return;
    Object.assign(pen, { strokeStyle: colour, lineWidth: item.kind === "bus" ? 2 * this.radius + 14 : 11 });
    pen.beginPath();
    pen.moveTo(line[0], line[1]);
    pen.lineTo(line.at(-2) + 0.01, line.at(-1));
    pen.stroke();
  }

  drawBranches(pen, isSeen) {
    const paths = new Map(), open = new Path2D(), { colour, scale } = this.colours.branches;
    this.segments.forEach((line, index) => {
      if (!line || !isSeen(...line)) return;
      const path = this.grid.isOpen(index) ? open : pathFor(paths, `${colour(index)}|${this.weights[index]}`);
      path.moveTo(line[0], line[1]);
      path.lineTo(line[2], line[3]);
    });
    // The heaviest shades go on top.
    const rank = key => scale ? scale.shades.indexOf(key.split("|")[0]) : 0;
    for (const [key, path] of [...paths].sort(([a], [b]) => rank(a) - rank(b))) {
      const [strokeStyle, weight] = key.split("|");
      Object.assign(pen, { strokeStyle, lineWidth: weight * (scale ? 0.7 + this.radius / 4 : 0.3 + this.radius / 6) }).stroke(path);
    }
    pen.setLineDash([5, 4]);
    Object.assign(pen, { strokeStyle: INK, lineWidth: 2 }).stroke(open);
    pen.setLineDash([]);
  }

  drawBuses(pen, seen) {
    const paths = new Map(), marks = new Path2D(), { colour, scale } = this.colours.buses;
    const radius = scale ? this.radius : 0.6 * this.radius, box = this.radius + 1.5;
    for (const index of seen) {
      const { bus, point, pmu } = this.grid.buses[index], [x, y] = this.pixels[point];
      if (pmu) marks.rect(x - box, y - box, 2 * box, 2 * box);
      if (this.grid.dead.has(bus)) {
        for (const sign of [1, -1]) { marks.moveTo(x - box, y - sign * box); marks.lineTo(x + box, y + sign * box); }
        continue;
      }
      const path = pathFor(paths, scale ? colour(index) : PLAIN);
      path.moveTo(x + radius, y);
      path.arc(x, y, radius, 0, 2 * Math.PI);
    }
    for (const [fillStyle, path] of paths) Object.assign(pen, { fillStyle }).fill(path);
    Object.assign(pen, { strokeStyle: INK, lineWidth: 1.1 }).stroke(marks);
  }

  /** As many as have room, the most important first. A crowded view gets fewer. */
  drawLabels({ pen, width }, seen) {
    const first = [this.chosen, ...this.trips, ...this.alarms].filter(item => item?.kind === "bus").map(item => item.index), taken = [];
    const gap = seen.length > 400 ? 45 : 5;
    Object.assign(pen, { font: "11px system-ui", textAlign: "left", fillStyle: INK, strokeStyle: "#ffffffdd", lineWidth: 3, lineJoin: "round" });
    for (const index of new Set([...first, ...seen.slice(0, 400)])) {
      const { bus, name, point } = this.grid.buses[index], text = (name || String(bus)).slice(0, 24);
      const size = pen.measureText(text).width, [x, y] = this.pixels[point], beside = this.radius + 4;
      const left = x + beside + size < width ? x + beside : x - beside - size;
      if (taken.some(([a, b, row]) => left < b + gap && left + size > a - gap && Math.abs(row - y) < 11 + gap)) continue;
      pen.strokeText(text, left, y);
      pen.fillText(text, left, y);
      if (taken.push([left, left + size, y]) >= MOST_LABELS) break;
    }
  }
}

function pathFor(paths, key) {
  return paths.get(key) ?? paths.set(key, new Path2D()).get(key);
}

function distanceTo(segment, px, py) {
  if (!segment) return Infinity;
  const [x, y, u, v] = segment, along = ((px - x) * (u - x) + (py - y) * (v - y)) / ((u - x) ** 2 + (v - y) ** 2 || 1);
  const share = Math.min(Math.max(along, 0), 1);
  return Math.hypot(x + share * (u - x) - px, y + share * (v - y) - py);
}
