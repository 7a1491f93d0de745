// An item that cannot be encoded is stored as a placeholder, which the server fails. Its reader may
// be another process, so the placeholder's id carries the problem, and comes back in its result.

import { MAX_NAME_BYTES } from "../jobs/bounds.js";
import { type EncodedItem, PROBLEM_PREFIX } from "../jobs/item-encoder.js";
import { decodeResult } from "../jobs/item-results.js";
import type { PayloadFormat } from "../jobs/payloads.js";
import type { ItemResult } from "../jobs/types.js";
import * as proto from "../rpc/messages.js";

/** A character takes at most three bytes, so this many fit in an id. */
const MAX_PROBLEM_CHARACTERS = Math.floor(MAX_NAME_BYTES / 3);

export function toStoredItem({ message, problem }: EncodedItem): proto.Item {
  if (problem === undefined) return message;
  return { ...message, id: problem.slice(0, MAX_PROBLEM_CHARACTERS) };
}

export function decodeStoredResult(result: proto.ItemResult, format: PayloadFormat): ItemResult {
  const { index = 0, id, error } = result;
  const isInvalid = error?.kind === proto.ErrorKind.ERROR_KIND_INVALID;
  const problem = isInvalid && id.startsWith(PROBLEM_PREFIX) ? id : undefined;
  return decodeResult({ index, problem }, result, format);
}
