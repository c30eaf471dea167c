// Panning and zooming over the diagram's points.

import { placeOf, sizeOf } from "./common.js";

const PADDING = 24, DEEPEST = 200, CLICK_PIXELS = 4;

export class Viewport {
  /** `listener` hears of `moved()`, `pointed(x, y)` and `clicked(x, y)`. */
  constructor(canvas, points, listener) {
    this.canvas = canvas;
    this.listener = listener;
    this.extent = [0, 1].map(axis => points.reduce((most, point) => Math.max(most, point[axis]), 1e-6));
    Object.assign(this, { zoom: 1, centre: this.extent.map(size => size / 2) });
    let drag = null;
    canvas.onpointerdown = event => {
      drag = { ...placeOf(event), centre: this.centre, moved: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = event => {
      const { x, y } = placeOf(event);
      if (!drag) return listener.pointed(x, y);
      drag.moved ||= Math.hypot(x - drag.x, y - drag.y) > CLICK_PIXELS;
      if (drag.moved) this.show([drag.centre[0] - (x - drag.x) / this.scale, drag.centre[1] + (y - drag.y) / this.scale]);
    };
    canvas.onpointerup = event => {
      if (drag && !drag.moved) listener.clicked(drag.x, drag.y);
      drag = null;
    };
    canvas.onpointercancel = () => drag = null;
    canvas.onpointerleave = () => listener.pointed(-Infinity, -Infinity);
    canvas.addEventListener("wheel", event => {
      event.preventDefault();
      this.magnify(Math.exp(-Math.sign(event.deltaY) * Math.min(Math.abs(event.deltaY) / 300, 0.5)), placeOf(event));
    }, { passive: false });
  }

  get scale() {
    const { width, height } = sizeOf(this.canvas);
    return this.zoom * Math.min((width - 2 * PADDING) / this.extent[0], (height - 2 * PADDING) / this.extent[1]);
  }

  get middle() {
    const { width, height } = sizeOf(this.canvas);
    return { x: width / 2, y: height / 2 };
  }

  /** The points in pixels. */
  project(points) {
    const { scale, centre, middle } = this;
    return points.map(([x, y]) => [middle.x + (x - centre[0]) * scale, middle.y - (y - centre[1]) * scale]);
  }

  show(centre, zoom = this.zoom) {
    Object.assign(this, { centre, zoom });
    this.listener.moved();
  }

  fit() {
    this.show(this.extent.map(size => size / 2), 1);
  }

  /** What is at these pixels stays there. */
  magnify(factor, { x, y } = this.middle) {
    const zoom = Math.min(Math.max(this.zoom * factor, 1), DEEPEST), shift = (1 - this.zoom / zoom) / this.scale;
    const [right, down] = [x - this.middle.x, y - this.middle.y];
    this.show([this.centre[0] + right * shift, this.centre[1] - down * shift], zoom);
  }
}
