// The masthead: whether the server is ready, and the API key.

import { call, useKey } from "./api.js";
import { byId } from "./dom.js";

const EVERY_MS = 3000;
const PATIENCE_MS = 5000;
const TROUBLES = {
  starting: "Starting: compiling kernels",
  unreachable: "Cannot be reached",
  no_answer: "Not answering",
};
let onChange, timer, latest;
let looks = 0;
let outage = null;

/** For a call that a healthy server answers at once. */
export const soon = () => AbortSignal.timeout(PATIENCE_MS);

/** Keep the masthead true. Call `listener(now, before)` when an outage begins, changes or ends. */
export function watchServer(listener) {
  onChange = listener;
  document.addEventListener("visibilitychange", () => document.hidden || checkServer());
  checkServer();
}

/** Look now. Returns the problem that keeps the server from working, or null. */
export function checkServer() {
  clearTimeout(timer);
  return (latest = look(++looks));
}

async function look(number) {
  const answer = await call("readyz", null, soon()).catch((problem) => problem);
  if (number !== looks) return latest;
  const trouble = answer instanceof Error ? answer : null;
  // A server that is starting takes requests, and answers them once it can.
  const now = trouble?.code === "starting" ? null : trouble;
  const line = byId("server");
  const text = trouble
    ? (TROUBLES[trouble.code] ?? `Not ready: ${trouble.code}`)
    : `Ready, ${answer.version}`;
  line.className = `server ${now ? "down" : trouble ? "" : "ready"}`;
  if (line.textContent !== text) line.textContent = text;
  const before = outage;
  outage = now;
  if (now?.code !== before?.code) onChange(now, before);
  if (!document.hidden) timer = setTimeout(checkServer, EVERY_MS);
  return now;
}

/** The key is kept in the field alone: no storage, no cookie and no address holds it. */
export function watchKey(onUse) {
  const field = byId("key");
  useKey(field.value);
  field.addEventListener("input", () => useKey(field.value));
  byId("key-form").addEventListener("submit", (event) => {
    event.preventDefault();
    onUse();
  });
}

/** Say beside the field why the key will not do: on a phone the output is far below. No `text` clears it. */
export function refuseKey(text = "") {
  const field = byId("key");
  byId("key-refusal").textContent = text;
  field.setAttribute("aria-invalid", !!text);
  if (!text) return;
  field.focus();
  scrollTo(0, 0);
}
