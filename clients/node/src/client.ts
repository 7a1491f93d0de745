import { wrongType } from "./arguments.js";
import type { ClientOptions } from "./options.js";
import { Connection } from "./rpc/connection.js";
import { readSettings } from "./rpc/settings.js";

/** A client of a paceline server. It connects on its first call, and reconnects when it must. */
export class Client {
  readonly #connection: Connection;

  constructor(options: ClientOptions = {}) {
    this.#connection = new Connection(readSettings(options));
  }

  /**
   * Checks that `client` is a client, and returns its connection.
   * @internal
   */
  static connectionOf(client: unknown): Connection {
    if (client instanceof Client) return client.#connection;
    throw wrongType("client", "a Client", client);
  }

  /** Releases the client's slots, fails its calls in progress, and disconnects. */
  close(): Promise<void> {
    this.#connection.close();
    this.#connection.disconnect();
    return Promise.resolve();
  }
}
