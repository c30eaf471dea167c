// Whether the figures are live. It is judged by the page's own clock, so that a server which hangs cannot hide it.

import { ask, byId, duration } from "./common.js";
import { showEventCount } from "./events.js";

const BEAT_MS = 400, SILENT_MS = 2000, LATE_MS = 2200;

let heardAt = performance.now(), isReady = false, tokenProblem = null, figures = null, whyUnwatched = "the page is connecting";

/** The figures have been drawn. `frameAgeS` is null if there has been no frame. The next are due in `pauseMs`. */
export function noteFigures({ status, frameAgeS, askedAt, pauseMs, unwatched }) {
  const now = performance.now();
  figures = { status, frameAt: frameAgeS === null ? null : askedAt - 1000 * frameAgeS, dueAt: now + pauseMs + Math.min(now - askedAt, LATE_MS) };
  [tokenProblem, whyUnwatched] = [null, unwatched];
  judge();
}

export function noteTokenProblem(message) {
  tokenProblem = message;
  judge();
}

/** The word for the status, and the sentence for the banner. Null if all is live. */
function trouble(now) {
  if (now - heardAt > SILENT_MS) return ["server unreachable", "The server does not answer."];
  if (tokenProblem) return ["no access", tokenProblem];
  if (!figures) return ["connecting", ""];
  if (!isReady || figures.frameAt === null) return ["no frames", "No frames are coming."];
  return now > figures.dueAt + LATE_MS ? ["server too slow", "The server is slow to answer."] : null;
}

function judge() {
  const now = performance.now(), [word, sentence] = trouble(now) ?? [];
  const age = figures?.frameAt == null ? "" : ` These figures are ${duration((now - figures.frameAt) / 1000)} old.`;
  Object.assign(byId("status"), word ? { textContent: word, className: "" } : { textContent: figures.status, className: figures.status });
  Object.assign(byId("not-live"), { hidden: !sentence, textContent: sentence ? sentence + age : "" });
  const isUnheard = Boolean(word) && word !== "no frames";
  document.body.classList.toggle("old", Boolean(word));
  document.body.classList.toggle("unheard", isUnheard);
  showEventCount(isUnheard ? "the page cannot ask the server" : word ? "no frames are coming" : whyUnwatched);
}

async function beat() {
  try {
    isReady = (await (await ask("ready", SILENT_MS)).json()).ready;
    heardAt = performance.now();
  } catch {
    // The silence shows by itself.
  }
  setTimeout(beat, BEAT_MS);
}

beat();
setInterval(judge, 250);
