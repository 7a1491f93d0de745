import { type ClientDuplexStream, Metadata, type StatusObject } from "@grpc/grpc-js";

import { abortable, type Signals, sleep } from "../abort.js";
import { PacelineError, Unavailable } from "../errors.js";
import { startTimeout } from "../timeout.js";
import { cancelTwice } from "./cancel.js";
import { Channel, CONNECT_TIMEOUT_MS } from "./channel.js";
import type { Method } from "./methods.js";
import { Resends } from "./resends.js";
import type { Settings } from "./settings.js";
import { errorOfStatus, unreachable } from "./status.js";
import { startUnaryCall } from "./unary-call.js";

/**
 * A proxy can answer pings for a server that answers nothing. This is as long as pings take to
 * find a server that is frozen.
 */
const ANSWER_TIMEOUT_MS = 15_000;

export interface UnaryOptions {
  readonly signal?: AbortSignal | undefined;
  /** How long the server may hold the call while it waits for tokens. The default is 0. */
  readonly maxWaitMs?: number;
  /** How much longer than that an attempt may take. */
  readonly timeoutMs?: number;
  /** Whether the call is allowed between `close` and `disconnect`. */
  readonly isCleanup?: boolean;
}

/** A streaming call, and the conversion of the status that it fails with. */
export interface StreamingCall<Request, Response> {
  readonly stream: ClientDuplexStream<Request, Response>;
  /** Use this instead of the stream's own `cancel`, which can miss a call that has just begun. */
  readonly cancel: () => void;
  readonly errorOf: (status: StatusObject) => PacelineError;
}

/** Makes calls on a server. It connects on first use, and again whenever a call needs that. */
export class Connection {
  readonly #settings: Settings;
  readonly #metadata = new Metadata();
  readonly #closed = new AbortController();
  readonly #disconnected = new AbortController();
  #channel: Channel | undefined;
  #hasConnected = false;

  constructor(settings: Settings) {
    this.#settings = settings;
    if (settings.token) this.#metadata.set("authorization", `Bearer ${settings.token}`);
  }

  /** Aborts when the client is closed. Its reason is the error that calls then fail with. */
  get closed(): AbortSignal {
    return this.#closed.signal;
  }

  /** Whether a server has ever answered. Until then, no call can have had an effect. */
  get hasConnected(): boolean {
    return this.#hasConnected;
  }

  /**
   * Makes a unary call, and resends it while it certainly has had no effect. `request` is passed
   * the time since the first attempt began.
   */
  async call<Request, Response>(
    method: Method<Request, Response>,
    request: (elapsedMs: number) => Request,
    { signal, maxWaitMs = 0, timeoutMs = ANSWER_TIMEOUT_MS, isCleanup }: UnaryOptions = {},
  ): Promise<Response> {
    const signals = [signal, isCleanup ? this.#disconnected.signal : this.closed];
    // A call that is aborted as soon as it is made then has no effect.
    if (signal) await Promise.resolve();
    const resends = new Resends(maxWaitMs);
    for (let elapsedMs = 0; ; elapsedMs = resends.startAttempt()) {
      const limitMs = Math.max(maxWaitMs - elapsedMs, 0) + timeoutMs;
      try {
        return await this.#attempt(method, request(elapsedMs), signals, limitMs);
      } catch (error) {
        if (!(error instanceof Unavailable)) throw error;
        const delayMs = resends.delayAfter(error);
        if (delayMs > 0) await sleep(delayMs, ...signals);
      }
    }
  }

  /** Starts a streaming call. The caller must cancel it when `closed` aborts. */
  openStream<Request, Response>(
    method: Method<Request, Response>,
  ): StreamingCall<Request, Response> {
    this.closed.throwIfAborted();
    const { path, serialize, deserialize } = method;
    const channel = this.#openChannel();
    const stream = channel.stub.makeBidiStreamRequest(path, serialize, deserialize, this.#metadata);
    return {
      stream,
      cancel: () => cancelTwice(() => stream.cancel()),
      errorOf: (status) => this.#errorOf(status, channel),
    };
  }

  /** Fails the calls in progress and all later ones, except for those that clean up. */
  close(): void {
    this.#closed.abort(new PacelineError("the client is closed: create another"));
  }

  /** Ends the calls that clean up too, and closes the socket. It must follow `close`. */
  disconnect(): void {
    this.#disconnected.abort(this.closed.reason);
    this.#channel?.close();
  }

  #attempt<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    signals: Signals,
    timeoutMs: number,
  ): Promise<Response> {
    return abortable(signals, (resolve, reject) => {
      const channel = this.#openChannel();
      const cancel = startUnaryCall(channel.stub, method, request, this.#metadata, (outcome) => {
        stopTimeout();
        if ("response" in outcome) resolve(outcome.response);
        else reject(this.#errorOf(outcome, channel));
      });
      const stopTimeout = startTimeout(timeoutMs, () => {
        reject(this.#noAnswer(timeoutMs));
        cancel();
      });
      return () => cancelTwice(cancel);
    });
  }

  #openChannel(): Channel {
    if (!this.#channel?.isOpen) {
      this.#channel = new Channel(this.#settings, () => (this.#hasConnected = true));
    }
    return this.#channel;
  }

  #errorOf(status: StatusObject, channel: Channel): PacelineError {
    return channel.hasTimedOut
      ? this.#noAnswer(CONNECT_TIMEOUT_MS)
      : errorOfStatus(status, this.#settings.authority);
  }

  #noAnswer(ms: number): Unavailable {
    return unreachable(this.#settings.authority, `no answer in ${Math.round(ms / 1000)} s`);
  }
}
