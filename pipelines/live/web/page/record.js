// One event's record, as the server's report has it, with buttons that save that report and the solved cases.

import { ask, byId, element, refusalIn } from "./common.js";

const AGAIN_MS = 2000, CASE_PATIENCE_MS = 300_000;
let shown = null, lastText = null, timer = null;

const note = text => byId("record-note").textContent = text;
const pathOf = (id, part) => `events/${encodeURIComponent(id)}/${part}`;

/** It is asked for again while it is open, since a new event's trends are still growing and its verdict may change. */
async function load(id) {
  let text;
  try {
    const response = await ask(pathOf(id, "report?bare=true"));
    text = response.ok ? await response.text() : { refusal: await refusalIn(response) };
  } catch {
    text = lastText ?? { refusal: "The server does not answer." };
  }
  if (shown !== id) return;
  if (text.refusal) byId("report").replaceChildren(element("p", text.refusal));
  // The server has escaped every name, and a parsed document runs nothing.
  else if (text !== lastText) byId("report").replaceChildren(...new DOMParser().parseFromString(lastText = text, "text/html").body.children);
  clearTimeout(timer);
  timer = setTimeout(load, AGAIN_MS, id);
}

/** A plain link could not send the token. */
async function save(path) {
  note("Making it…");
  try {
    const response = await ask(path, CASE_PATIENCE_MS);
    if (!response.ok) return note(await refusalIn(response));
    const download = response.headers.get("Content-Disposition").match(/filename="(.*)"/)[1];
    const href = URL.createObjectURL(await response.blob());
    Object.assign(element("a", ""), { href, download }).click();
    setTimeout(URL.revokeObjectURL, 60_000, href);
    note("Saved.");
  } catch {
    note("The server does not answer.");
  }
}

export function showRecord(id) {
  [shown, lastText] = [id, null];
  byId("record").hidden = id === null;
  byId("report").replaceChildren();
  note("");
  clearTimeout(timer);
  if (id !== null) load(id);
}

for (const side of ["before", "after"]) byId(`case-${side}`).onclick = () => save(pathOf(shown, `case?side=${side}&format=${byId("case-format").value}`));
byId("save-report").onclick = () => save(pathOf(shown, "report"));
byId("close-record").onclick = () => showRecord(null);
addEventListener("keydown", ({ key }) => key === "Escape" && showRecord(null));
