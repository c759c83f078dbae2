// The masthead: whether the server is ready, and the API key.

import { call, useKey } from "./api.js";
import { byId } from "./dom.js";

const RETRY_MS = 3000;
const TROUBLES = { starting: "Starting: compiling kernels", unreachable: "Not answering" };
let retry;

/** Show the server's readiness, and look again until it is ready. */
export async function checkServer() {
  const line = byId("server");
  const [ready, text] = await call("readyz").then(
    ({ version }) => [true, `Ready, ${version}`],
    ({ code }) => [false, TROUBLES[code] ?? `Not ready: ${code}`],
  );
  line.classList.toggle("ready", ready);
  if (line.textContent !== text) line.textContent = text;
  clearTimeout(retry);
  if (!ready) retry = setTimeout(checkServer, RETRY_MS);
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
