import type { ServerResponse } from "node:http";

import { onAbort } from "../abort.js";
import { checkFunction, checkMs, checkOptions, checkString } from "../arguments.js";
import type { Claims } from "../claims.js";
import { checkClient, type Client } from "../client.js";
import { refuse } from "./refusal.js";
import { type RateLimitSettings, RequestLimiter } from "./request-limiter.js";
import { endOf } from "./response-end.js";

/** The part of Express's request that `claims` sees, unless its parameter has another type. */
export interface RateLimitRequest {
  readonly ip?: string | undefined;
  readonly method: string;
  readonly path: string;
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  get(header: string): string | undefined;
}

/** The options of `rateLimit`. */
export interface RateLimitOptions<Request = RateLimitRequest> {
  /**
   * Returns what a request costs, or nothing to serve it without asking the limiter. Build keys
   * from what callers cannot choose: a made-up header would get a fresh bucket every time.
   */
  readonly claims: (
    request: Request,
  ) => Claims | null | undefined | PromiseLike<Claims | null | undefined>;
  /**
   * What happens when the limiter makes no decision. `"allow"`, the default, serves the request,
   * and `"refuse"` answers 503.
   */
  readonly onFailure?: "allow" | "refuse" | undefined;
  /** How long the limiter may take to respond, not counting any wait. The default is 500. */
  readonly timeoutMs?: number | undefined;
  /** Delays a request for up to this long, if its tokens can come in time. The default is 0. */
  readonly maxWaitMs?: number | undefined;
}

const OPTIONS = ["claims", "onFailure", "timeoutMs", "maxWaitMs"] as const;
const DEFAULT_TIMEOUT_MS = 500;

/**
 * Returns Express middleware that answers 429 with `Retry-After` to a request over its limit, and
 * adds the RateLimit headers. A request holds any slots until its response ends or its client
 * disconnects. An error from `claims` goes to the app's error handler.
 *
 * @example
 * app.use(rateLimit(client, { claims: (request) => ({ key: `ip/${request.ip}`, limit: 10 }) }));
 */
export function rateLimit<Request = RateLimitRequest>(
  client: Client,
  options: RateLimitOptions<Request>,
): (request: Request, response: object, next: (error?: unknown) => void) => void {
  checkClient(client);
  const limiter = new RequestLimiter(client, readSettings(options));
  const { claims: claimsOf } = options;

  /** Returns whether the app should serve the request. */
  async function admit(request: Request, response: ServerResponse): Promise<boolean> {
    const claims = await claimsOf(request);
    if (claims == null || (Array.isArray(claims) && claims.length === 0)) return true;
    const ended = endOf(response);
    const admission = await limiter.admit(claims, ended).catch((error: unknown) => {
      if (!ended.aborted) throw error;
    });
    // Other middleware, such as a timeout, may have answered in the meantime.
    if (!admission || ended.aborted || response.headersSent) {
      void admission?.release?.();
      return false;
    }
    const { refusal, headers = {}, release } = admission;
    if (release) onAbort(ended, () => void release());
    for (const [name, value] of Object.entries(headers)) response.setHeader(name, value);
    if (refusal) refuse(response, refusal);
    return !refusal;
  }

  // Express 4 ignores a rejected promise, so errors are passed to `next`.
  return (request, response, next) => {
    admit(request, response as ServerResponse).then(
      (isAdmitted) => {
        if (isAdmitted) next();
      },
      // Express would serve the request if it were passed a falsy value or "route".
      (error: unknown) => next(error instanceof Object ? error : new Error(String(error))),
    );
  };
}

function readSettings<Request>(options: RateLimitOptions<Request>): RateLimitSettings {
  checkOptions(options, OPTIONS);
  const { claims, onFailure = "allow", timeoutMs = DEFAULT_TIMEOUT_MS, maxWaitMs = 0 } = options;
  checkFunction(claims, "claims");
  if (!["allow", "refuse"].includes(checkString(onFailure, "onFailure"))) {
    throw new RangeError(`onFailure must be "allow" or "refuse", not ${JSON.stringify(onFailure)}`);
  }
  if (checkMs(timeoutMs, "timeoutMs") === 0) {
    throw new RangeError("timeoutMs must be above zero: pass Infinity for no limit");
  }
  return { onFailure, timeoutMs, maxWaitMs: checkMs(maxWaitMs, "maxWaitMs") };
}
