import { type ChannelOptions, Client, connectivityState } from "@grpc/grpc-js";

import { startTimeout } from "../timeout.js";
import { Credentials } from "./credentials.js";
import type { Settings } from "./settings.js";

/** This is long enough for a connection to succeed after two lost SYN packets. */
export const CONNECT_TIMEOUT_MS = 5000;

const OPTIONS: ChannelOptions = {
  // While a call is open, an unresponsive server is detected within the sum of these two.
  "grpc.keepalive_time_ms": 5000,
  "grpc.keepalive_timeout_ms": 10_000,
  // This carries about 30 MB/s at a round trip of 50 ms. It is also the most that a stream that is
  // not being read can hold.
  "grpc-node.flow_control_window": 2 << 20,
  // A shared subchannel would bring its reconnect backoff with it.
  "grpc.use_local_subchannel_pool": 1,
  // The connection decides which calls are sent again.
  "grpc.enable_retries": 0,
  "grpc.service_config_disable_resolution": 1,
  // The other clients ignore `http_proxy` too, which is meant for traffic to the internet.
  "grpc.enable_http_proxy": 0,
  "grpc.enable_channelz": 0,
};

/**
 * A gRPC channel that connects only once. A channel that reconnects fails every call during its
 * backoff, even if the server is back, and it waits for ever on a server that accepts a connection
 * and then says nothing.
 */
export class Channel {
  readonly stub: Client;
  readonly #credentials: Credentials;
  readonly #stopTimeout: () => void;
  readonly #onConnected: () => void;
  #state: "connecting" | "connected" | "timed out" | "ended" = "connecting";

  constructor({ authority, tls }: Settings, onConnected: () => void) {
    this.#onConnected = onConnected;
    this.#credentials = new Credentials(tls);
    this.stub = new Client(`dns:${authority}`, this.#credentials, OPTIONS);
    const timeOut = () => this.#end("timed out");
    this.#stopTimeout = startTimeout(CONNECT_TIMEOUT_MS, timeOut, { ref: false });
    this.#watch();
  }

  /** Whether new calls may use the channel. */
  get isOpen(): boolean {
    return this.#state === "connecting" || this.#state === "connected";
  }

  get hasTimedOut(): boolean {
    return this.#state === "timed out";
  }

  /** Calls that the server has accepted continue until they end. */
  close(): void {
    this.#end("ended");
  }

  #watch(): void {
    if (!this.isOpen) return;
    const channel = this.stub.getChannel();
    const state = channel.getConnectivityState(false);
    if (state === connectivityState.READY) {
      this.#stopTimeout();
      this.#state = "connected";
      this.#onConnected();
    } else if (state === connectivityState.TRANSIENT_FAILURE || this.#state === "connected") {
      this.close();
      return;
    }
    channel.watchConnectivityState(state, Infinity, () => this.#watch());
  }

  #end(state: "timed out" | "ended"): void {
    if (!this.isOpen) return;
    const hasConnected = this.#state === "connected";
    this.#state = state;
    this.#stopTimeout();
    // The calls that wait for the connection first get its own error, which says more.
    setImmediate(() => {
      this.stub.close();
      if (!hasConnected) this.#credentials.destroySockets();
    });
  }
}
