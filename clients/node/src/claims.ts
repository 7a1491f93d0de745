import { checkInteger, checkOptions, checkString, wrongType } from "./arguments.js";
import type * as proto from "./rpc/messages.js";

/** A limit in the notation, such as `"100/minute sliding; 8 concurrent"`, or tokens a second. */
export type Limit = string | number;

/** A request for tokens from one bucket. */
export interface Claim {
  /** The bucket's key. Every caller that claims the same key shares its limit. */
  readonly key: string;
  /** The limit to use, unless the server's configuration has one for the key. */
  readonly limit?: Limit | undefined;
  /** The default is 1. Zero reads the bucket and takes nothing. */
  readonly tokens?: number | undefined;
  /** The tokens that must remain afterwards, for more urgent callers. The default is 0. */
  readonly headroom?: number | undefined;
}

/** One claim, or several that are granted together or not at all. A key claims one token. */
export type Claims = string | Claim | readonly (string | Claim)[];

const CLAIM_FIELDS = ["key", "limit", "tokens", "headroom"] as const;

/** @internal */
export function encodeClaims(claims: Claims): proto.Claim[] {
  // `Array.from` visits the holes of a sparse array, which `map` would pass on unchecked.
  return isList(claims) ? Array.from(claims, encodeClaim) : [encodeClaim(claims)];
}

/** @internal */
export function encodeClaim(claim: string | Claim): proto.Claim {
  if (typeof claim === "string") return encodeClaim({ key: claim });
  const value: unknown = claim;
  if (typeof value !== "object" || value === null || value instanceof Promise) {
    throw wrongType("a claim", "a key or an object such as { key, limit }", value);
  }
  checkOptions(claim, CLAIM_FIELDS, "a claim");
  const { limit, limitSpec } = encodeLimit(claim.limit);
  return {
    key: checkString(claim.key, "a claim's key"),
    tokens: claim.tokens === undefined ? undefined : checkInteger(claim.tokens, "tokens"),
    limit,
    headroom: claim.headroom === undefined ? 0 : checkInteger(claim.headroom, "headroom"),
    limitSpec,
  };
}

/**
 * Returns the two fields in which a request can carry a limit. The server parses the notation.
 * @internal
 */
export function encodeLimit(
  limit: Limit | undefined,
  name = "limit",
): { limit: proto.Limit | undefined; limitSpec: string } {
  if (limit === undefined) return { limit: undefined, limitSpec: "" };
  // The server would read an empty string as no limit at all.
  if (limit === "") throw new RangeError(`${name} is empty: write one such as "100/minute"`);
  if (typeof limit === "string") return { limit: undefined, limitSpec: limit };
  if (typeof limit !== "number") {
    throw wrongType(name, 'a string such as "100/minute" or a number of tokens a second', limit);
  }
  if (!(limit > 0 && limit < Infinity)) {
    throw new RangeError(`${name} must be positive and finite, not ${limit}`);
  }
  return { limit: { rate: limit }, limitSpec: "" };
}

function isList(claims: Claims): claims is readonly (string | Claim)[] {
  return Array.isArray(claims);
}
