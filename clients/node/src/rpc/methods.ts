// The service's methods, in the form that grpc-js takes.

import { type MessageFns, PacelineDefinition } from "./messages.js";

export interface Method<Request, Response> {
  readonly path: string;
  readonly serialize: (request: Request) => Buffer;
  readonly deserialize: (bytes: Buffer) => Response;
}

function method<Request, Response>(definition: {
  name: string;
  requestType: MessageFns<Request>;
  responseType: MessageFns<Response>;
}): Method<Request, Response> {
  const { name, requestType, responseType } = definition;
  return {
    path: `/${PacelineDefinition.fullName}/${name}`,
    serialize: (request) => {
      const bytes = requestType.encode(request).finish();
      return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    },
    deserialize: (bytes) => responseType.decode(bytes),
  };
}

const definitions = PacelineDefinition.methods;

export const methods = {
  tryConsume: method(definitions.tryConsume),
  batchTryConsume: method(definitions.batchTryConsume),
  acquire: method(definitions.acquire),
  adjust: method(definitions.adjust),
  pause: method(definitions.pause),
  renewLeases: method(definitions.renewLeases),
  releaseLeases: method(definitions.releaseLeases),
  mapJobs: method(definitions.mapJobs),
  work: method(definitions.work),
};
