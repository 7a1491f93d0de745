// Shows the server's summary line and its headline figures.

/** @import { Counts, Status } from "./types.js" */
import { byId, html, show } from "./dom.js";
import { count, duration, number } from "./format.js";

/** Rates are averaged over this many seconds, so that they are steady enough to read. */
const RECENT_SECONDS = 10;

/**
 * @param {Status} status
 * @returns {void}
 */
export function showFigures({ server, history = [], jobs = [], workers = [] }) {
  const isShared = server.store !== "memory";
  const facts = [server.id, `v${server.version}`, `${server.store} store`, `up ${duration(number(server.uptime))}`];
  show(byId("server"), ...facts.map((fact) => html("span", "", fact)));
  byId("scope").hidden = !isShared;

  const recent = history.slice(-RECENT_SECONDS);
  /** @type {(name: keyof Counts) => number} */
  const mean = (name) => sum(recent.map((second) => second[name])) / Math.max(1, recent.length);
  const [granted, refused] = [mean("granted"), mean("refused")];
  const running = sum(jobs.map((job) => job.progress.running));
  const [busy, slots] = [sum(workers.map((worker) => worker.busy)), sum(workers.map((worker) => worker.slots))];
  const leases = number(server.leases);
  const areAllListed = jobs.length >= number(server.jobs) && workers.length >= number(server.workers);
  show(
    byId("figures"),
    figure("Granted", `${count(granted)}/s`, `last ${RECENT_SECONDS} s`),
    figure("Refused", `${count(refused)}/s`, `${count(refused && (100 * refused) / (granted + refused))}% of claims`),
    figure("Waiting", count(server.waiters), "Acquire calls"),
    isShared
      ? figure("Servers", count(number(server.peers) + 1), "share the store")
      : figure("Buckets", count(server.buckets), leases ? `in memory; leases: ${count(leases)}` : "in memory"),
    figure("Jobs", count(server.jobs), areAllListed ? `${count(running)} running attempts` : "in progress"),
    figure("Workers", count(server.workers), areAllListed ? `${count(busy)} of ${count(slots)} slots busy` : "connected"),
  );
}

/** @type {(fields: (string | number | undefined)[]) => number} */
const sum = (fields) => fields.map(number).reduce((total, value) => total + value, 0);

/** @type {(title: string, value: string, detail: string) => HTMLElement} */
const figure = (title, value, detail) =>
  html("div", "card", html("dt", "quiet", title), html("dd", "", value, html("small", "quiet", detail)));
