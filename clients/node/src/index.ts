/// <reference lib="esnext.disposable" preserve="true" />

export type { Claim, Claims, Limit } from "./claims.js";
export { Client } from "./client.js";
export { PacelineError, RateLimited, Rejected, Unavailable } from "./errors.js";
export {
  rateLimit,
  type RateLimitOptions,
  type RateLimitRequest,
} from "./middleware/rate-limit.js";
export { type FailureKind, TaskFailed } from "./jobs/errors.js";
export type { Format, ItemResult, JobOptions, RetryOptions } from "./jobs/types.js";
export type {
  AcquireOptions,
  AdjustOptions,
  CallOptions,
  ClientOptions,
  PauseOptions,
  TryConsumeOptions,
} from "./options.js";
export { quotaFetch, type QuotaFetchOptions } from "./quota/quota-fetch.js";
export type { BucketState, Decision, Permit } from "./results.js";
export type { StoredJob } from "./stored/stored-job.js";
export type {
  JobResults,
  JobState,
  JobStatus,
  ResultsOptions,
  ResumeOptions,
  StoredJobOptions,
  StoredResult,
  SubmitOptions,
  WaitReason,
} from "./stored/types.js";
export { Permanent, Throttled } from "./worker/errors.js";
export type { Handler, HandlerOptions, Task, WorkerOptions } from "./worker/types.js";
export { Worker } from "./worker/worker.js";
