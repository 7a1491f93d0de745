// Writes items and values for another process, and reads them.

import { isUint8Array } from "node:util/types";

import { wrongType } from "../arguments.js";
import type * as proto from "../rpc/messages.js";
import { MAX_PAYLOAD_BYTES } from "./bounds.js";

/** Both functions throw for a value that does not fit the format. */
interface Conversions {
  encode(value: unknown): proto.Payload;
  decode(payload: proto.Payload): unknown;
}

const UTF8 = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
const LONE_SURROGATE = /\p{Surrogate}/u;

function textOf({ text, data }: proto.Payload): string | undefined {
  return data ? UTF8.decode(data) : text;
}

const FORMATS: Record<string, Conversions> = {
  json: {
    encode(value) {
      if (value === undefined) return {};
      // A promise would be written as {}, which hides a missing `await`.
      const text = value instanceof Promise ? undefined : JSON.stringify(value);
      if (text === undefined) throw wrongType("it", "a JSON value", value);
      return { text };
    },
    decode(payload): unknown {
      try {
        return JSON.parse(textOf(payload) ?? "null");
      } catch {
        // The parser's own message quotes the payload.
        throw new TypeError('it is not JSON: use the format "text" or "bytes"');
      }
    },
  },
  text: {
    encode(value) {
      if (value == null) return {};
      if (typeof value !== "string") throw wrongType("text", "a string", value);
      if (LONE_SURROGATE.test(value)) {
        throw new TypeError("it has half of a surrogate pair, which UTF-8 cannot carry");
      }
      return { text: value };
    },
    decode(payload) {
      try {
        return textOf(payload) ?? "";
      } catch {
        throw new TypeError('it is not UTF-8: use the format "bytes"');
      }
    },
  },
  bytes: {
    // Both directions copy. The user may reuse a buffer before it is sent or sent again, and a view
    // of a received message would keep all of that message in memory.
    encode(value) {
      if (value == null) return {};
      if (!isUint8Array(value)) throw wrongType("bytes", "a Uint8Array or a Buffer", value);
      return { data: Buffer.from(value) };
    },
    decode: ({ text = "", data }) => (data ? Buffer.from(data) : Buffer.from(text)),
  },
};

/** Converts values in one format. Its errors say what is wrong with a value, and never quote it. */
export class PayloadFormat {
  readonly #conversions: Conversions;

  constructor(name = "json") {
    const conversions = Object.hasOwn(FORMATS, name) ? FORMATS[name] : undefined;
    if (!conversions) {
      throw new RangeError(`format must be "json", "text" or "bytes", not ${JSON.stringify(name)}`);
    }
    this.#conversions = conversions;
  }

  encode(value: unknown): proto.Payload {
    const payload = this.#conversions.encode(value);
    const bytes = payloadBytes(payload);
    if (bytes > MAX_PAYLOAD_BYTES) {
      throw new RangeError(
        `it has ${bytes} bytes: send at most ${MAX_PAYLOAD_BYTES}, or a reference to it`,
      );
    }
    return payload;
  }

  decode(payload: proto.Payload = {}): unknown {
    return this.#conversions.decode(payload);
  }
}

export function payloadBytes({ text, data }: proto.Payload = {}): number {
  return text === undefined ? (data?.length ?? 0) : Buffer.byteLength(text);
}
