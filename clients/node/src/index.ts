/// <reference lib="esnext.disposable" preserve="true" />

export type { Claim, Claims, Limit } from "./claims.js";
export { Client } from "./client.js";
export { PacelineError, RateLimited, Rejected, Unavailable } from "./errors.js";
export type {
  AcquireOptions,
  AdjustOptions,
  CallOptions,
  ClientOptions,
  PauseOptions,
  TryConsumeOptions,
} from "./options.js";
export type { BucketState, Decision, Permit } from "./results.js";
