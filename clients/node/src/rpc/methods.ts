// The services' methods, in the form that grpc-js takes.

import { type MessageFns, PacelineDefinition, StoredJobsDefinition } from "./messages.js";

export interface Method<Request, Response> {
  readonly path: string;
  readonly serialize: (request: Request) => Buffer;
  readonly deserialize: (bytes: Buffer) => Response;
}

function method<Request, Response>(
  service: { fullName: string },
  definition: {
    name: string;
    requestType: MessageFns<Request>;
    responseType: MessageFns<Response>;
  },
): Method<Request, Response> {
  const { name, requestType, responseType } = definition;
  return {
    path: `/${service.fullName}/${name}`,
    serialize: (request) => {
      const bytes = requestType.encode(request).finish();
      return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    },
    deserialize: (bytes) => responseType.decode(bytes),
  };
}

const definitions = PacelineDefinition.methods;
const stored = StoredJobsDefinition.methods;

export const methods = {
  tryConsume: method(PacelineDefinition, definitions.tryConsume),
  batchTryConsume: method(PacelineDefinition, definitions.batchTryConsume),
  acquire: method(PacelineDefinition, definitions.acquire),
  adjust: method(PacelineDefinition, definitions.adjust),
  pause: method(PacelineDefinition, definitions.pause),
  renewLeases: method(PacelineDefinition, definitions.renewLeases),
  releaseLeases: method(PacelineDefinition, definitions.releaseLeases),
  mapJobs: method(PacelineDefinition, definitions.mapJobs),
  work: method(PacelineDefinition, definitions.work),
  submitJob: method(StoredJobsDefinition, stored.submitJob),
  getJob: method(StoredJobsDefinition, stored.getJob),
  listStoredJobs: method(StoredJobsDefinition, stored.listStoredJobs),
  readResults: method(StoredJobsDefinition, stored.readResults),
  stopJob: method(StoredJobsDefinition, stored.stopJob),
  resumeJob: method(StoredJobsDefinition, stored.resumeJob),
  deleteJob: method(StoredJobsDefinition, stored.deleteJob),
};
