// Copies the arguments of `fetch`, which reads them at once, so that its callers may change them
// for their next call.

import { isArrayBuffer } from "node:util/types";

export type Input = Parameters<typeof fetch>[0];

/** `fetch` reads these even if they are inherited, as a Request's are. A spread would drop them. */
const OPTIONS = [
  "body",
  "cache",
  "credentials",
  "dispatcher",
  "duplex",
  "headers",
  "integrity",
  "keepalive",
  "method",
  "mode",
  "priority",
  "redirect",
  "referrer",
  "referrerPolicy",
  "signal",
  "window",
];

export function copyInput(input: Input): Input {
  if (input instanceof URL) return new URL(input);
  // A Request with a body can be sent only once, so it is not changed for another call.
  return input instanceof Request && !input.body ? new Request(input) : input;
}

export function copyOptions(init: RequestInit): RequestInit {
  const copy = { ...init };
  for (const name of OPTIONS) {
    const value: unknown = Reflect.get(init, name);
    if (value !== undefined) Reflect.set(copy, name, value);
  }
  if (copy.headers) copy.headers = copyHeaders(copy.headers);
  if (copy.body) copy.body = copyBody(copy.body);
  return copy;
}

function copyHeaders(headers: NonNullable<RequestInit["headers"]>): typeof headers {
  return Symbol.iterator in headers ? new Headers(headers) : { ...headers };
}

/** Strings and Blobs cannot change, and streams are read as they are sent. */
function copyBody(body: NonNullable<RequestInit["body"]>): typeof body {
  if (body instanceof URLSearchParams) return new URLSearchParams(body);
  if (isArrayBuffer(body)) return body.slice(0);
  if (ArrayBuffer.isView(body)) {
    return Buffer.from(new Uint8Array(body.buffer, body.byteOffset, body.byteLength));
  }
  if (!(body instanceof FormData)) return body;
  const form = new FormData();
  for (const [name, value] of body) form.append(name, value);
  return form;
}
