import { status as Code, type StatusObject } from "@grpc/grpc-js";

import { onAbort, type Signals } from "../abort.js";
import type { Connection } from "./connection.js";
import type { Method } from "./methods.js";

/**
 * Makes a call with one request, and yields its responses. Flow control holds the server back while
 * they are not taken. A signal ends the call at once, even if nobody asks for another response.
 */
export async function* streamResponses<Request, Response>(
  connection: Connection,
  method: Method<Request, Response>,
  request: Request,
  signals: Signals,
): AsyncGenerator<Response, void, undefined> {
  for (const signal of signals) signal?.throwIfAborted();
  const { stream, cancel, errorOf } = connection.openStream(method);
  let status: StatusObject | undefined;
  let wake = () => {};
  const end = () => {
    cancel();
    for (const stop of stops) stop?.();
    wake();
  };
  const stops = signals.map((signal) => signal && onAbort(signal, end));
  // The status reports the same failure.
  stream.on("error", () => {});
  stream.on("readable", () => wake());
  stream.on("status", (received: StatusObject) => {
    status = received;
    wake();
  });
  try {
    stream.end(request);
    for (;;) {
      for (const signal of signals) signal?.throwIfAborted();
      // The stream's own iterator would drop the buffered responses of a call that has failed.
      const response = stream.read() as Response | null;
      if (response !== null) yield response;
      else if (!status) await new Promise<void>((resolve) => (wake = resolve));
      else if (status.code === Code.OK) return;
      else throw errorOf(status);
    }
  } finally {
    end();
  }
}
