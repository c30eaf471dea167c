// What every part of the page uses: the server, elements, canvases and wording.

export const Z_95 = 1.96;
export const byId = id => document.getElementById(id);

// Text goes in as text, since names come from the user's files.
export const element = (tag, textContent, className = "") =>
  Object.assign(document.createElement(tag), { textContent, className });

const PATIENCE_MS = 10_000;

/** The server has not taken the token, or there is none. Its message is for the operator. */
export class TokenError extends Error {}

// The fragment never leaves the browser, so the token stays out of logs. URLSearchParams would take a + for a space.
function tokens() {
  const written = location.hash.match(/[#&]token=(.+)/)?.[1];
  try {
    return written ? [...new Set([decodeURIComponent(written), written])] : [];
  } catch {
    return [written];
  }
}

/** The route's response, whatever its status. A token with a % in it is tried both decoded and as it is written. */
export async function ask(path, patienceMs = PATIENCE_MS) {
  const offered = tokens();
  for (const token of offered.length ? offered.filter(each => /^[ -~]+$/.test(each)) : [null]) {
    const response = await fetch(path, { headers: token ? { Authorization: `Bearer ${token}` } : {}, signal: AbortSignal.timeout(patienceMs) });
    if (response.status !== 401) return response;
  }
  throw new TokenError(offered.length ? "The token in the address is wrong." : "This server needs a token: add #token=… to the address.");
}

export const refusalIn = async response => String((await response.json().catch(() => ({ detail: response.statusText }))).detail);

/** The route's JSON, or `{ refusal }` with the server's reason. */
export async function get(path, patienceMs) {
  const response = await ask(path, patienceMs);
  return response.ok ? response.json() : { refusal: await refusalIn(response) };
}

/** CSS pixels to one of a canvas's own. It grows with the page's text, as on a wall screen. */
export const unit = () => parseFloat(getComputedStyle(document.documentElement).fontSize) / 14;

export const sizeOf = canvas => ({ width: canvas.clientWidth / unit(), height: canvas.clientHeight / unit() });

export const placeOf = event => ({ x: event.offsetX / unit(), y: event.offsetY / unit() });

/** A cleared canvas's pen and size. */
export function cleared(canvas) {
  const { width, height } = sizeOf(canvas), pen = canvas.getContext("2d"), scale = devicePixelRatio * unit();
  const wanted = [width, height].map(size => Math.round(size * scale));
  if (canvas.width !== wanted[0] || canvas.height !== wanted[1]) [canvas.width, canvas.height] = wanted;
  pen.setTransform(scale, 0, 0, scale, 0, 0);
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

/** With no minus before a zero. */
export const fixed = (value, digits) => value.toFixed(digits).replace(/^-(?=[0.]+$)/, "");

export const band = (value, std, digits) => value === null ? "unknown" : `${fixed(value, digits)} ± ${fixed(Z_95 * std, digits)}`;

export const duration = seconds =>
  seconds < 120 ? `${fixed(seconds, 0)} s` : seconds < 7200 ? `${fixed(seconds / 60, 0)} min` : `${fixed(seconds / 3600, 0)} h`;
