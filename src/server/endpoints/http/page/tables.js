// Shows the tables of buckets and workers.

/** @import { Busy, Part, Status, Worker } from "./types.js" */
/** @import { Child } from "./dom.js" */
/** @import { Column } from "./table.js" */
import { bar, html, label } from "./dom.js";
import { count, duration, number, rate } from "./format.js";
import { figure, named, note, oldestOf, showTable, tag } from "./table.js";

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
export function showTables({ server, busiest = [], workers = [] }) {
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
  showTable("workers", WORKERS, workers, "No worker is connected.", oldestOf(workers.length, server.workers));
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
