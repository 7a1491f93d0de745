// An item that cannot be encoded is stored as a placeholder, which the server fails. It is the same
// as in the other clients, because any of them may read its result.

import { encodeClaim } from "../claims.js";
import { MAX_NAME_BYTES } from "../jobs/bounds.js";
import type { EncodedItem } from "../jobs/item-encoder.js";
import { decodeResult } from "../jobs/item-results.js";
import type { PayloadFormat } from "../jobs/payloads.js";
import * as proto from "../rpc/messages.js";
import type { StoredResult } from "./types.js";

/** This is not a limit, so the server fails an item that claims it, with a message that quotes it. */
const MARKER = "the client could not send this item";
const PLACEHOLDER_CLAIM: proto.Claim = { ...encodeClaim("invalid"), limitSpec: MARKER };
const PLACEHOLDER_PROBLEM = `${MARKER}, which was malformed or too large: correct it, and submit it in another job`;

/** A placeholder leaves out the cause, whose text may differ when the job is submitted again. */
export function toStoredItem({ id, message, problem }: EncodedItem): proto.Item {
  if (problem === undefined) return message;
  return { id: Buffer.byteLength(id) > MAX_NAME_BYTES ? "" : id, claims: [PLACEHOLDER_CLAIM] };
}

export function decodeStoredResult(result: proto.ItemResult, format: PayloadFormat): StoredResult {
  const { index = 0, id, error } = result;
  const isInvalid = error?.kind === proto.ErrorKind.ERROR_KIND_INVALID;
  const problem = isInvalid && error.message.includes(MARKER) ? PLACEHOLDER_PROBLEM : undefined;
  return Object.assign(decodeResult({ index, problem }, result, format), { id });
}
