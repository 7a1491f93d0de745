// Shows the tables of jobs and of stored jobs.

/** @import { Job, JobStore, Progress, Status, StoredJob } from "./types.js" */
/** @import { Child } from "./dom.js" */
/** @import { Column } from "./table.js" */
import { bar, byId, html, label, show } from "./dom.js";
import { bytes, count, duration, number } from "./format.js";
import { figure, named, note, oldestOf, showTable, tag } from "./table.js";

/** The job store's size is highlighted from this share of its bound. */
const NEARLY_FULL = 0.8;

/** @type {Record<string, [text: string, tone: string]>} */
const WAITS = {
  WAIT_REASON_WORKER: ["has no worker", "bad"],
  WAIT_REASON_SLOT: ["waits for a slot", ""],
  WAIT_REASON_TOKENS: ["waits for tokens", ""],
  WAIT_REASON_PAUSE: ["paused", "warn"],
  WAIT_REASON_BACKOFF: ["backing off", "warn"],
  WAIT_REASON_READER: ["results unread", "warn"],
};

/** @type {Column<Job>[]} */
const JOBS = [
  ["Job", "name", (job) => named(job.name || job.handler, job.progress.jobId)],
  ["Progress", "gauge", (job) => gauge(job.progress)],
  ["State", "state", (job) => [activity(job.progress), job.stored ? note("stored") : ""]],
  ["Handler", "text", handler],
  ["Running", "count", (job) => [figure(job.progress.running)]],
  ["Failed", "count", (job) => [figure(job.progress.failed, "refused")]],
  ["Retries", "count", (job) => [figure(job.progress.retries)]],
  ["Age", "count", (job) => [duration(number(job.age))]],
];

/**
 * @param {Status} status
 * @returns {void}
 */
export function showJobs({ server, jobs = [], jobStore, storedJobs = [] }) {
  const storedIds = new Set(storedJobs.map((job) => job.id));
  const others = jobs.filter((job) => !(job.stored && storedIds.has(job.progress.jobId)));
  const whenEmpty = jobs.length > 0 ? "Only stored jobs are running." : "No job is running.";
  const total = number(server.jobs) - (jobs.length - others.length);
  showTable("jobs", JOBS, others, whenEmpty, oldestOf(others.length, total));
  byId("job-store").hidden = !jobStore;
  if (jobStore) showStoredJobs(jobStore, storedJobs);
}

/**
 * @param {JobStore} store
 * @param {StoredJob[]} jobs
 * @returns {void}
 */
function showStoredJobs(store, jobs) {
  /** @type {(start: string, end: string) => string} */
  const between = (start, end) => duration(Math.max(0, Date.parse(end) - Date.parse(start)) / 1000);
  /** @type {Column<StoredJob>[]} */
  const columns = [
    ["Job", "name", ({ id, spec }) => [label(id), html("small", "quiet", label(spec?.name ?? ""))]],
    ["Progress", "gauge", ({ progress }) => (progress ? gauge(progress) : [])],
    ["State", "state", (job) => storedState(job)],
    ["Handler", "text", ({ spec }) => (spec ? handler(spec) : [])],
    ["Running", "count", (job) => [figure(job.progress?.running)]],
    ["Failed", "count", (job) => [figure(job.progress?.failed, "refused")]],
    ["Age", "count time", (job) => [between(job.createTime, store.time)]],
    ["Expires in", "count", ({ expireTime }) => [
      expireTime ? between(store.time, expireTime) : html("span", "quiet", "-"),
    ]],
  ];
  const total = number(store.usage?.jobs);
  const footnote = total > jobs.length ? `${jobs.length} of ${count(total)}. "paceline jobs" lists them all.` : "";
  showTable("stored", columns, jobs, store.usage ? "No job is stored." : "The job store cannot be read.", footnote);
  show(byId("job-store-usage"), ...describeUsage(store));
}

/**
 * @param {JobStore} store
 * @returns {HTMLElement[]}
 */
function describeUsage({ kind, usage, maxBytes }) {
  if (!usage) return [];
  const jobs = `${count(usage.jobs)} stored, ${count(usage.running)} running, ${count(usage.queued)} queued; `;
  const place = kind === "redis" ? "in Redis, for the whole group" : "in a file";
  const tone = number(usage.bytes) >= NEARLY_FULL * number(maxBytes) ? "bad" : "";
  return [html("span", "", jobs), html("span", tone, `${bytes(usage.bytes)} of ${bytes(maxBytes)} ${place}`)];
}

/**
 * @param {StoredJob} job
 * @returns {Child[]}
 */
function storedState({ state, stopReason = "", progress, expireTime }) {
  if (state === "JOB_STATE_DONE") return [tag("done", "granted")];
  if (state === "JOB_STATE_STOPPED" || !progress) return [tag("stopped", "bad"), note(stopReason)];
  // A job expires only while it has no work.
  if (expireTime) return [tag("waits for input", "")];
  return [activity(progress)];
}

/**
 * @param {{handler: string, priority?: number}} job
 * @returns {Child[]}
 */
function handler(job) {
  return [label(job.handler), job.priority ? note(`priority ${job.priority}`) : ""];
}

/**
 * @param {Progress} progress
 * @returns {Child[]}
 */
function gauge({ received, succeeded, failed, inputComplete }) {
  const done = number(succeeded) + number(failed);
  return [
    bar(number(received), ["granted", number(succeeded)], ["refused", number(failed)]),
    note(`${count(done)} of ${count(received)}${inputComplete ? "" : " read so far"}`),
  ];
}

/**
 * @param {Progress} progress
 * @returns {HTMLElement}
 */
function activity({ waitingFor, running, inputComplete }) {
  if (waitingFor) return tag(...(WAITS[waitingFor] ?? ["waiting", ""]));
  return running || inputComplete ? tag("running", "good") : tag("waits for input", "");
}
