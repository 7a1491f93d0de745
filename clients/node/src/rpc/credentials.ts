import { isIP, type Socket } from "node:net";
import { connect } from "node:tls";

import { CallCredentials, ChannelCredentials, type experimental } from "@grpc/grpc-js";

import type { TlsSettings } from "./settings.js";

/**
 * Sets up a channel's sockets, with or without TLS. With grpc-js's own credentials, a handshake
 * that gets no answer cannot be ended and keeps the process alive, and an IP address is sent as
 * the TLS server name, which Node deprecates.
 */
export class Credentials extends ChannelCredentials {
  readonly #tls: TlsSettings | undefined;
  readonly #sockets = new Set<Socket>();

  constructor(tls: TlsSettings | undefined) {
    super();
    this.#tls = tls;
  }

  destroySockets(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  override _isSecure(): boolean {
    return this.#tls !== undefined;
  }

  override _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  override _createSecureConnector(): experimental.SecureConnector {
    return {
      connect: async (socket) => {
        // grpc-js keeps the process alive for as long as a call needs the socket.
        this.#sockets.add(socket.unref());
        socket.once("close", () => this.#sockets.delete(socket));
        const tls = this.#tls;
        return { socket: tls ? await handshake(socket, tls) : socket, secure: this._isSecure() };
      },
      waitForReady: () => Promise.resolve(),
      getCallCredentials: () => CallCredentials.createEmpty(),
      destroy: () => {},
    };
  }
}

function handshake(socket: Socket, { context, serverName }: TlsSettings): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const secured = connect({
      socket,
      secureContext: context,
      ALPNProtocols: ["h2"],
      // The certificate is checked against `servername`, or else `host`.
      ...(isIP(serverName) ? { host: serverName } : { servername: serverName }),
    });
    secured.once("secureConnect", () => resolve(secured)).on("error", reject);
  });
}
