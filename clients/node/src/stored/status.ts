// Converts the server's description of a stored job.

import { PacelineError } from "../errors.js";
import * as proto from "../rpc/messages.js";
import type { JobState, JobStatus, WaitReason } from "./types.js";

const STATES: Partial<Record<proto.JobState, JobState>> = {
  [proto.JobState.JOB_STATE_STOPPED]: "stopped",
  [proto.JobState.JOB_STATE_DONE]: "done",
};

const WAIT_REASONS: Partial<Record<proto.WaitReason, WaitReason>> = {
  [proto.WaitReason.WAIT_REASON_WORKER]: "worker",
  [proto.WaitReason.WAIT_REASON_SLOT]: "slot",
  [proto.WaitReason.WAIT_REASON_TOKENS]: "tokens",
  [proto.WaitReason.WAIT_REASON_PAUSE]: "pause",
  [proto.WaitReason.WAIT_REASON_BACKOFF]: "backoff",
};

export function decodeStatus(job: proto.StoredJob | undefined): JobStatus {
  if (!job?.progress || !job.createTime) {
    throw new PacelineError("the answer lacks a job's status: check that the server is paceline");
  }
  const { spec, progress } = job;
  return {
    id: job.id,
    handler: spec?.handler ?? "",
    name: spec?.name ?? "",
    state: STATES[job.state] ?? "running",
    stopReason: job.stopReason || undefined,
    received: progress.received,
    inputComplete: progress.inputComplete,
    succeeded: progress.succeeded,
    failed: progress.failed,
    running: progress.running,
    retries: progress.retries,
    waitingFor: WAIT_REASONS[progress.waitingFor],
    otherHandlers: progress.otherHandlers,
    createdAt: job.createTime,
    expiresAt: job.expireTime,
  };
}
