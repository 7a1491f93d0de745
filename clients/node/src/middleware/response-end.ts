import type { ServerResponse } from "node:http";
import type { Socket } from "node:net";

import { onAbort } from "../abort.js";

/** The default reason is an exception, whose stack would be captured for every response. */
const ENDED = Symbol("the response has ended");

/** The pipelined requests on a connection share one listener, as Node warns of the eleventh. */
const disconnections = new WeakMap<Socket, AbortSignal>();

/** Returns a signal that aborts when a response has been sent, or its client has disconnected. */
export function endOf(response: ServerResponse): AbortSignal {
  const { socket } = response.req;
  if (response.writableEnded || socket.destroyed) return AbortSignal.abort(ENDED);
  const controller = new AbortController();
  const end = () => controller.abort(ENDED);
  response.once("close", end);
  // A pipelined response has no socket until its turn, and is not told if the connection closes.
  if (!response.socket) response.once("close", onAbort(disconnectionOf(socket), end));
  return controller.signal;
}

function disconnectionOf(socket: Socket): AbortSignal {
  const known = disconnections.get(socket);
  if (known) return known;
  const controller = new AbortController();
  socket.once("close", () => controller.abort(ENDED));
  disconnections.set(socket, controller.signal);
  return controller.signal;
}
