import { wrongType } from "../arguments.js";
import { type Claims, encodeClaim, encodeClaims } from "../claims.js";
import type * as proto from "../rpc/messages.js";
import { MIB } from "./bounds.js";
import { payloadBytes, type PayloadFormat } from "./payloads.js";
import { describeThrown } from "./thrown.js";

/** The server fails a smaller item alone if it is invalid, but a huge one would end the call. */
const MAX_ITEM_BYTES = 4 * MIB;
/** This is about what the objects of an item or a claim take, beside their strings. */
const OVERHEAD_BYTES = 128;
/**
 * This is sent for an item that cannot be encoded. The server fails it for its empty key, so the item
 * keeps its place in the order and counts towards `maxErrors`.
 */
const PLACEHOLDER: proto.Item = { id: "", claims: [encodeClaim("")] };

export interface EncodedItem {
  readonly index: number;
  /** It is empty if `itemId` failed. */
  readonly id: string;
  readonly message: proto.Item;
  /** Its approximate size. */
  readonly bytes: number;
  /** Why the item cannot be sent, if it cannot. */
  readonly problem: string | undefined;
}

type IdOf<Item> = (item: Item) => unknown;
type ClaimsOf<Item> = (item: Item) => Claims | undefined;

/** Converts a job's items to messages. */
export class ItemEncoder<Item> {
  readonly #format: PayloadFormat;
  readonly #idOf: IdOf<Item> | undefined;
  readonly #claimsOf: ClaimsOf<Item> | undefined;

  constructor(format: PayloadFormat, idOf?: IdOf<Item>, claimsOf?: ClaimsOf<Item>) {
    this.#format = format;
    this.#idOf = idOf;
    this.#claimsOf = claimsOf;
  }

  /** Never throws, so that a bad item fails alone. */
  encode(item: Item, index: number): EncodedItem {
    let id = "";
    try {
      id = this.#idOf ? checkId(this.#idOf(item)) : String(index);
      const claims = encodeClaims(this.#claimsOf?.(item) ?? []);
      const payload = this.#format.encode(item);
      let bytes = OVERHEAD_BYTES + id.length + payloadBytes(payload);
      for (const { key, limitSpec } of claims) {
        bytes += OVERHEAD_BYTES + key.length + limitSpec.length;
      }
      if (bytes > MAX_ITEM_BYTES) {
        throw new RangeError(`it has about ${bytes} bytes: shorten its payload, id or claims`);
      }
      return { index, id, message: { payload, id, claims }, bytes, problem: undefined };
    } catch (error) {
      const problem = `cannot write the item: ${describeThrown(error).message}`;
      return { index, id, message: PLACEHOLDER, bytes: OVERHEAD_BYTES, problem };
    }
  }
}

function checkId(id: unknown): string {
  if (typeof id === "string" || typeof id === "number") return String(id);
  throw wrongType("an item's id", "a string or a number", id);
}
