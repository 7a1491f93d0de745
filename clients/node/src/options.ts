import type { Limit } from "./claims.js";

/**
 * The settings of a client. Any TLS setting turns TLS on, as an `https://` address does. A
 * certificate or key is given in PEM format, or as the path of a PEM file.
 */
export interface ClientOptions {
  /**
   * `HOST`, `HOST:PORT`, `http://HOST:PORT` or `https://HOST:PORT`. The default is
   * `PACELINE_SERVER`, or else `127.0.0.1:50051`.
   */
  readonly server?: string | undefined;
  /** The bearer token to send with every call. The default is `PACELINE_TOKEN`. */
  readonly token?: string | undefined;
  /** The certificates to trust instead of Node's. */
  readonly tlsCa?: string | Uint8Array | undefined;
  /** The client's certificate, for mutual TLS. */
  readonly tlsCert?: string | Uint8Array | undefined;
  /** The private key of `tlsCert`. */
  readonly tlsKey?: string | Uint8Array | undefined;
  /** The name to expect in the server's certificate. The default is the address's host. */
  readonly tlsServerName?: string | undefined;
}

/** The options that every call takes. */
export interface CallOptions {
  /** Cancels the call, which then rejects with the signal's reason and holds no slot. */
  readonly signal?: AbortSignal | undefined;
}

/** The options of `Client.tryConsume`. */
export interface TryConsumeOptions extends CallOptions {
  /** The call goes ahead only of waiters with a lower priority. The default is 0. */
  readonly priority?: number | undefined;
}

/** The options of `Client.acquire` and `Client.run`. */
export interface AcquireOptions extends CallOptions {
  /**
   * The call fails with `RateLimited` after this long, or at once if the tokens cannot come in
   * time. By default it waits indefinitely.
   */
  readonly maxWaitMs?: number | undefined;
  /** Higher priorities are served first, and equal ones in order of arrival. The default is 0. */
  readonly priority?: number | undefined;
}

/** The options of `Client.pause`. */
export interface PauseOptions extends CallOptions {
  /** The limit to use, unless the server's configuration has one for the key. */
  readonly limit?: Limit | undefined;
}

/** The options of `Client.adjust`. */
export interface AdjustOptions extends PauseOptions {
  /** What an upstream says is left. The balance is lowered to it, and never raised. */
  readonly atMost?: number | undefined;
  /** With `atMost`, when the upstream's window ends. A fixed window then ends at the same time. */
  readonly resetsAfterMs?: number | undefined;
}
