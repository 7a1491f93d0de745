// Shows the tables of buckets, jobs and workers.

/** @import { Busy, Job, Part, Status, Worker } from "./types.js" */
/** @import { Child } from "./dom.js" */
import { bar, byId, html, label, show } from "./dom.js";
import { count, duration, number, rate } from "./format.js";

/**
 * @template Row
 * @typedef {[title: string, className: string, cell: (row: Row) => Child[]]} Column
 */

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
  ["Progress", "gauge", progress],
  ["State", "state", (job) => [state(job)]],
  ["Handler", "text", (job) => [label(job.handler), job.priority ? note(`priority ${job.priority}`) : ""]],
  ["Running", "count", (job) => [figure(job.progress.running)]],
  ["Failed", "count", (job) => [figure(job.progress.failed, "refused")]],
  ["Retries", "count", (job) => [figure(job.progress.retries)]],
  ["Age", "count", (job) => [duration(number(job.age))]],
];

/** @type {Column<Worker>[]} */
const WORKERS = [
  ["Worker", "name", (worker) => named(worker.name || "unnamed", worker.id)],
  ["Slots in use", "gauge", ({ busy, slots }) => [
    bar(slots, ["granted", number(busy)]),
    note(`${count(busy)} of ${count(slots)}`),
  ]],
  ["State", "state", ({ busy, draining }) => [
    draining ? tag("draining", "warn") : busy ? tag("working", "good") : tag("idle", ""),
  ]],
  ["Handlers", "text", (worker) => [label(worker.handlers.join(", "))]],
  ["Oldest task", "count", ({ oldestTaskAge }) => [
    oldestTaskAge ? duration(number(oldestTaskAge)) : html("span", "quiet", "none"),
  ]],
];

/**
 * @param {Status} status
 * @returns {void}
 */
export function showTables({ server, busiest = [], jobs = [], workers = [] }) {
  /** @type {Column<Busy>[]} */
  const keys = [
    ["Key", "name", (busy) => named(busy.bucket.key, describeLimit(busy))],
    ["Tokens left", "gauge", (busy) => tokensLeft(busy, server.storeUp)],
    ["Granted", "count", (busy) => [figure(busy.recent.granted)]],
  ];
  /** @type {Column<Busy>[]} */
  const limits = [
    ["Refused", "count", (busy) => [figure(busy.recent.refused, "refused")]],
    ["Waiting", "count", (busy) => [figure(busy.waiters)]],
  ];
  const limited = busiest.filter((busy) => busy.recent.refused || busy.waiters || busy.bucket.pausedFor);
  const others = busiest.filter((busy) => !limited.includes(busy));
  showTable("limited", [...keys, ...limits], limited, "No key is being limited.");
  showTable("busy", keys, others, "No other key has been used recently.");
  showTable("jobs", JOBS, jobs, "No job is running.", server.jobs);
  showTable("workers", WORKERS, workers, "No worker is connected.", server.workers);
}

/**
 * @template Row
 * @param {string} id
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {string} whenEmpty
 * @param {number} [total]
 * @returns {void}
 */
function showTable(id, columns, rows, whenEmpty, total = 0) {
  if (rows.length === 0) return show(byId(id), html("p", "empty quiet", whenEmpty));
  const head = html("tr", "", ...columns.map(([title, className]) => html("th", className, title)));
  const body = rows.map((row) => {
    const cells = columns.map(([title, className, fill]) => {
      const cell = html("td", className, ...fill(row));
      cell.dataset.title = title;
      return cell;
    });
    return html("tr", "", ...cells);
  });
  const table = html("table", "", html("thead", "", head), html("tbody", "", ...body));
  show(byId(id), table, note(total > rows.length ? `The oldest ${rows.length} of ${count(total)}.` : ""));
}

/**
 * @param {Busy} busy
 * @returns {string}
 */
function describeLimit({ bucket, limitKind }) {
  const limits = (bucket.parts ?? [bucket]).map(({ limit, limitSpec }) => limitSpec ?? (limit && rate(limit)));
  const words = [limits.join("; "), limitKind === "LIMIT_KIND_SHADOW" && "shadow: not enforced"];
  return words.filter(Boolean).join(", ");
}

/**
 * @param {Busy} busy
 * @param {boolean} storeUp
 * @returns {Child[]}
 */
function tokensLeft({ bucket, limitKind }, storeUp) {
  if (limitKind === "LIMIT_KIND_DENIED") return [tag("denied", "bad")];
  if (limitKind === "LIMIT_KIND_UNLIMITED") return [tag("unlimited", "")];
  if (!storeUp) return [note("unknown")];
  if (!bucket.limit) return [note(limitKind === "LIMIT_KIND_INLINE" ? "full" : "unknown")];
  // The bar is for the limit with the fewest tokens left, and the text has them all.
  const [capacity, remaining] = [number(bucket.limit.capacity), number(bucket.remaining)];
  const text = bucket.pausedFor
    ? html("small", "warn", `paused for ${duration(number(bucket.pausedFor))}`)
    : note((bucket.parts ?? [bucket]).map(balance).join("; "));
  return [bar(capacity, [remaining < capacity / 5 ? "refused" : "granted", remaining]), text];
}

/**
 * @param {Part} part
 * @returns {string}
 */
function balance({ limit, remaining = 0 }) {
  return `${count(Math.floor(remaining))} of ${count(limit?.capacity)}${limit?.per ? "" : " slots free"}`;
}

/**
 * @param {Job} job
 * @returns {Child[]}
 */
function progress({ progress: { received, succeeded, failed, inputComplete } }) {
  const done = number(succeeded) + number(failed);
  return [
    bar(number(received), ["granted", number(succeeded)], ["refused", number(failed)]),
    note(`${count(done)} of ${count(received)}${inputComplete ? "" : " read so far"}`),
  ];
}

/**
 * @param {Job} job
 * @returns {HTMLElement}
 */
function state({ progress: { waitingFor, running, inputComplete } }) {
  if (waitingFor) return tag(...(WAITS[waitingFor] ?? ["waiting", ""]));
  return running || inputComplete ? tag("running", "good") : tag("waits for input", "");
}

/** @type {(name: string, detail: string) => Child[]} */
const named = (name, detail) => [label(name), note(detail)];

/** @type {(text: string) => HTMLElement} */
const note = (text) => html("small", "quiet", text);

/** @type {(text: string, tone: string) => HTMLElement} */
const tag = (text, tone) => html("span", `tag ${tone}`, text);

/** @type {(value: string | number | undefined, tone?: string) => HTMLElement} */
const figure = (value, tone = "") => html("span", value ? tone : "quiet", count(value));
