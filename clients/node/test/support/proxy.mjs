// Proxies in front of real servers, for tests that count, change, hold or redirect calls.

import { once } from "node:events";
import { connect, createServer } from "node:net";
import { pipeline } from "node:stream";
import { promisify } from "node:util";

import * as grpc from "@grpc/grpc-js";

import { PacelineDefinition, StoredJobsDefinition } from "../../dist/rpc/messages.js";

/**
 * Starts a gRPC proxy. `intercept` maps a method's name to `(request, forward) => response`, which may
 * throw `{ code }`. The result has `address`, and `requests`: each method's requests so far.
 */
export async function startProxy(t, server, intercept = {}) {
  const upstream = new grpc.Client(server.address, grpc.credentials.createInsecure(), {
    "grpc.enable_http_proxy": 0,
  });
  const proxy = new grpc.Server();
  const requests = {};
  const definitions = [PacelineDefinition, StoredJobsDefinition].flatMap(({ fullName, methods }) =>
    Object.entries(methods).map((entry) => [fullName, ...entry]),
  );
  for (const [service, method, definition] of definitions) {
    const { name, requestType, responseType } = definition;
    const path = `/${service}/${name}`;
    const encoder = (type) => (message) => Buffer.from(type.encode(message).finish());
    const send = promisify(upstream.makeUnaryRequest).bind(upstream, path, encoder(requestType));
    const answer = async ({ request, metadata }) => {
      requests[method].push(request);
      const forward = (changed = request) => send(responseType.decode, changed, metadata);
      return intercept[method] ? intercept[method](request, forward) : forward();
    };
    const handler = (call, reply) => answer(call).then((response) => reply(null, response), reply);
    requests[method] = [];
    proxy.register(path, handler, encoder(responseType), requestType.decode, "unary");
  }
  const bind = promisify(proxy.bindAsync).bind(proxy);
  const port = await bind("127.0.0.1:0", grpc.ServerCredentials.createInsecure());
  t.after(() => {
    proxy.forceShutdown();
    upstream.close();
  });
  return { address: `127.0.0.1:${port}`, requests };
}

/** Starts a TCP proxy. It sends each new connection to the server that is its `target` then. */
export async function startBalancer(t, target) {
  const listener = createServer((socket) => {
    const [host, port] = balancer.target.address.split(":");
    pipeline(socket, connect(port, host), socket, () => {});
  });
  await once(listener.listen(0, "127.0.0.1"), "listening");
  t.after(() => listener.close());
  const balancer = { address: `127.0.0.1:${listener.address().port}`, target };
  return balancer;
}

/** Returns a promise, with the function that resolves it as its `open`. */
export function gate() {
  let open;
  const promise = new Promise((resolve) => (open = resolve));
  return Object.assign(promise, { open });
}
