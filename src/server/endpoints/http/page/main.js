// Polls the status, asks for the token, and warns when the data on the page is stale.

/** @import { Status } from "./types.js" */
import { byId } from "./dom.js";
import { showFigures } from "./figures.js";
import { showJobs } from "./jobs.js";
import { showPlot } from "./plot.js";
import { showTables } from "./tables.js";

const POLL_INTERVAL_MS = 1000;
const REQUEST_TIMEOUT_MS = 8000;
/**
 * The URL is relative, so that the page works under any path. It leaves out any user name and
 * password in the page's own URL, because fetch rejects those.
 */
const STATUS_URL = new URL("status.json", location.origin + location.pathname);

const input = /** @type {HTMLInputElement} */ (byId("token"));
let token = withStorage((storage) => storage.getItem(STATUS_URL.pathname)) ?? "";
/** @type {Date | null} */
let lastUpdate = null;

/** @returns {Promise<never>} */
async function pollForever() {
  for (;;) {
    if (!document.hidden) await refresh().catch(showUnreachable);
    await new Promise((resolve) => setTimeout(resolve, POLL_INTERVAL_MS));
  }
}

/** @returns {Promise<void>} */
async function refresh() {
  const response = await fetch(STATUS_URL, {
    headers: token ? { authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(REQUEST_TIMEOUT_MS),
  });
  if (response.status === 401 || response.status === 403) {
    await askForToken(response.status);
    return refresh();
  }
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  showStatus(await response.json());
}

/**
 * @param {Status} status
 * @returns {void}
 */
function showStatus(status) {
  showFigures(status);
  showPlot(status.history ?? []);
  showTables(status);
  showJobs(status);
  lastUpdate = new Date();
  byId("login").hidden = true;
  byId("status").hidden = false;
  byId("status").classList.remove("stale");
  if (!status.server.storeUp) {
    const alarm = "The server cannot reach its store. Until it can, calls fail or are all allowed, depending on --on-store-error.";
    showConnection("Store down", "bad", alarm);
  } else if (status.jobStore?.error) {
    showConnection("Job store down", "bad", `Stored jobs wait, because ${status.jobStore.error}.`);
  } else {
    showConnection("Live", "good", "");
  }
}

/**
 * @param {Error} error
 * @returns {void}
 */
function showUnreachable(error) {
  const cause = error.name === "TimeoutError" ? "no answer" : error.message;
  const age = lastUpdate ? ` What you see is from ${lastUpdate.toLocaleTimeString()}.` : "";
  byId("status").classList.add("stale");
  showConnection("Unreachable", "bad", `The server cannot be reached (${cause}). Trying again.${age}`);
}

/**
 * @param {string} state
 * @param {string} tone
 * @param {string} alarm
 * @returns {void}
 */
function showConnection(state, tone, alarm) {
  document.title = tone === "good" ? "paceline" : `${state} · paceline`;
  Object.assign(byId("link"), { textContent: state, className: `tag ${tone}` });
  // A screen reader announces an alert each time that it is set, so it is set only when it changes.
  if (byId("alarm").textContent !== alarm) byId("alarm").textContent = alarm;
  byId("alarm").hidden = !alarm;
}

/**
 * @param {number} httpStatus
 * @returns {Promise<void>} Resolves when the user has entered another token.
 */
async function askForToken(httpStatus) {
  const problem = httpStatus === 403 ? "That token is not an admin's." : "The server does not know that token.";
  const advice = "Enter the token of a client with admin = true. It is kept in this tab only.";
  byId("login-hint").textContent = token ? `${problem} ${advice}` : advice;
  showConnection("Token needed", "warn", "");
  withStorage((storage) => storage.removeItem(STATUS_URL.pathname));
  byId("status").hidden = true;
  byId("login").hidden = false;
  input.focus();
  await new Promise((resolve) => byId("login").addEventListener("submit", resolve, { once: true }));
  token = input.value.trim();
  input.value = "";
  withStorage((storage) => storage.setItem(STATUS_URL.pathname, token));
}

/**
 * Uses session storage if the browser allows it. If not, the user enters the token on each visit.
 * @template T
 * @param {(storage: Storage) => T} use
 * @returns {T | null}
 */
function withStorage(use) {
  try {
    return use(sessionStorage);
  } catch {
    return null;
  }
}

byId("login").addEventListener("submit", (event) => event.preventDefault());
void pollForever();
