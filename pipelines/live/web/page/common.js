// What every part of the page uses: the server, elements, canvases and wording.

export const Z_95 = 1.96;
export const byId = id => document.getElementById(id);

// Text goes in as text, since names come from the user's files.
export const element = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });

/** The route's JSON, or `{ refusal }` with the server's reason. */
export async function get(path) {
  // The fragment never leaves the browser, so the token stays out of logs.
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  const response = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {} });
  if (response.status === 401) throw new Error("add #token=… to the address");
  const body = await response.json().catch(() => ({ detail: response.statusText }));
  return response.ok ? body : { refusal: String(body.detail) };
}

/** A cleared canvas's pen and size, in CSS pixels. */
export function cleared(canvas) {
  const width = canvas.clientWidth, height = canvas.clientHeight, pen = canvas.getContext("2d");
  const wanted = [width, height].map(size => Math.round(size * devicePixelRatio));
  if (canvas.width !== wanted[0] || canvas.height !== wanted[1]) [canvas.width, canvas.height] = wanted;
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: "12px system-ui", textBaseline: "middle" });
  return { pen, width, height };
}

export const MARGIN = { left: 52, right: 10, top: 8, bottom: 22 };

/** Rules and labels for values from `low` to `high`. Returns where a value lies. */
export function valueAxis({ pen, width, height }, low, high) {
  const y = value => MARGIN.top + (high - value) / (high - low) * (height - MARGIN.top - MARGIN.bottom);
  const rough = (high - low) / 6, unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * [1, 2, 5, 10].find(times => times * unit >= rough);
  pen.textAlign = "right";
  for (let k = Math.ceil(low / step); k * step <= high; k++) {
    pen.fillStyle = "#e6e9ee";
    pen.fillRect(MARGIN.left, y(k * step), width - MARGIN.left - MARGIN.right, 1);
    pen.fillStyle = "#4a5565";
    pen.fillText((k * step).toFixed(Math.max(0, -Math.floor(Math.log10(step)))), MARGIN.left - 6, y(k * step));
  }
  pen.textAlign = "center";
  return y;
}

export const band = (value, std, digits) =>
  value === null ? "unknown" : `${value.toFixed(digits)} ± ${(Z_95 * std).toFixed(digits)}`;
