// Calls the service's public API, with the key if there is one.

import { BINARY, readBody, writeBody } from "./tensors.js";

/**
 * A refusal, in the words of the server's problem document or of the page. One from the server has the
 * `path` that was called and its `requestId`. One from the page may have the `inputs` that are at fault.
 */
export class Problem extends Error {
  constructor(code, detail, more = {}) {
    super(detail);
    Object.assign(this, { code, ...more });
  }
}

const GATEWAY_ERRORS = [502, 503, 504];
let key = "";

export function useKey(text) {
  key = text.trim();
}

/** GET `path`, or POST `body` to it. Tensors come back as `Tensor`. */
export async function call(path, body, signal) {
  // A header cannot hold other characters, and so no key does. The call goes without, and may not need one.
  const sendable = /^[ -~]+$/.test(key);
  const headers = { Accept: BINARY, ...(sendable && { Authorization: `Bearer ${key}` }) };
  const request = body ? { method: "POST", body: writeBody(body) } : {};
  const refusedAs = key ? "wrong_key" : "missing_key";
  let reply, content;
  try {
    reply = await fetch(path, { ...request, headers, signal, cache: "no-store" });
    content = await reply.arrayBuffer();
  } catch {
    throw signal?.reason?.name === "TimeoutError"
      ? new Problem("no_answer", "It has not refused the connection, but no reply comes. It may be stuck.")
      : new Problem("unreachable", "The connection was refused or cut.");
  }
  const type = reply.headers.get("Content-Type") ?? "";
  if (reply.ok && type === BINARY) return readBody(content);
  const document = type.includes("json") ? parsed(content) : null;
  if (reply.ok && document) return document;
  if (document?.code === "unauthorized") throw new Problem(refusedAs, "Enter a key at the top of the page.");
  if (document?.code)
    throw new Problem(document.code, document.detail, { path, requestId: document.request_id });
  throw GATEWAY_ERRORS.includes(reply.status)
    ? new Problem("unreachable", `A proxy answered in the server's place, with HTTP ${reply.status}.`)
    : new Problem("unexpected_reply", `The reply is HTTP ${reply.status}, and not the service's own.`);
}

function parsed(content) {
  try {
    return JSON.parse(new TextDecoder().decode(content));
  } catch {
    return null;
  }
}
