// Calls the service's public API, with the key if there is one.

import { BINARY, readBody, writeBody } from "./tensors.js";

/** A refusal, in the words of the server's problem document or of the page. */
export class Problem extends Error {
  constructor(code, detail, requestId) {
    super(detail);
    Object.assign(this, { code, requestId });
  }
}

let key = "";

export function useKey(text) {
  key = text.trim();
}

/** GET `path`, or POST `body` to it. Tensors come back as `Tensor`. */
export async function call(path, body, signal) {
  if (!/^[ -~]*$/.test(key))
    throw new Problem("unauthorized", "the API key has other characters than printable ASCII");
  const headers = { Accept: BINARY, ...(key && { Authorization: `Bearer ${key}` }) };
  const request = body ? { method: "POST", body: writeBody(body) } : {};
  let reply, content;
  try {
    reply = await fetch(path, { ...request, headers, signal, cache: "no-store" });
    content = await reply.arrayBuffer();
  } catch {
    throw new Problem(
      "unreachable",
      "the server did not answer; it may have stopped, or cut off a file past its size limit",
    );
  }
  const type = reply.headers.get("Content-Type") ?? "";
  if (reply.ok && type === BINARY) return readBody(content);
  const document = type.includes("json") ? JSON.parse(new TextDecoder().decode(content)) : null;
  if (reply.ok && document) return document;
  const detail =
    document?.detail ??
    `the reply is HTTP ${reply.status}, and not the service's own; is a proxy in between?`;
  throw new Problem(document?.code ?? "unexpected_reply", detail, document?.request_id);
}
