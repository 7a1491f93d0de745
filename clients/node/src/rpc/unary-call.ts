import { type Client, type Metadata, status as Code, type StatusObject } from "@grpc/grpc-js";

import type { Method } from "./methods.js";

/** A response, or the status of a call that has none. */
type Outcome<Response> = { readonly response: Response } | StatusObject;

/**
 * Starts a unary call, and returns the function that cancels it. `onEnd` is called once, later.
 *
 * It uses the channel directly, because `makeUnaryRequest` captures a stack trace and builds a chain
 * of interceptors for every call, which is a large part of the call's cost.
 */
export function startUnaryCall<Request, Response>(
  stub: Client,
  { path, serialize, deserialize }: Method<Request, Response>,
  request: Request,
  metadata: Metadata,
  onEnd: (outcome: Outcome<Response>) => void,
): () => void {
  const message = serialize(request);
  const call = stub.getChannel().createCall(path, Infinity, null, null, null);
  // A finished HTTP/2 stream stays in memory until a full garbage collection. Clearing this stops it
  // from keeping a whole batch of calls and their results there too.
  let pending: { readonly onEnd: typeof onEnd; received?: Buffer } | undefined = { onEnd };
  call.start(metadata, {
    onReceiveMetadata: () => {},
    onReceiveMessage: (bytes: Buffer) => {
      if (pending) pending.received = bytes;
    },
    onReceiveStatus: (status) => {
      const isOk = status.code === Code.OK;
      pending?.onEnd(isOk ? decode(pending.received, deserialize, status) : status);
      pending = undefined;
    },
  });
  call.sendMessageWithContext({}, message);
  call.halfClose();
  call.startRead();
  return () => call.cancelWithStatus(Code.CANCELLED, "the caller cancelled the call");
}

function decode<Response>(
  bytes: Buffer | undefined,
  deserialize: (bytes: Buffer) => Response,
  status: StatusObject,
): Outcome<Response> {
  if (!bytes) return { ...status, code: Code.INTERNAL, details: "the response has no message" };
  try {
    return { response: deserialize(bytes) };
  } catch (error) {
    return { ...status, code: Code.INTERNAL, details: `a malformed response: ${String(error)}` };
  }
}
