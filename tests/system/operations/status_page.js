// Usage: node status_page.js HTTP_ADDRESS SCENARIO ARGUMENT...
// Opens the status page in Chromium, through a proxy that serves it under a path prefix.
const assert = require("node:assert/strict");
const { execSync } = require("node:child_process");
const { once } = require("node:events");
const http = require("node:http");
const { chromium } = require("playwright-core");

const PREFIX = "/tools/paceline/";
const [address, scenario, ...parameters] = process.argv.slice(2);

/** What the proxy does with status.json: null forwards it, "cut" drops it, and a function edits it. */
let statusOverride = null;

const proxy = http.createServer((request, response) => {
  if (!request.url.startsWith(PREFIX)) return response.writeHead(404).end();
  const path = request.url.slice(PREFIX.length);
  const edit = path === "status.json" ? statusOverride : null;
  if (edit === "cut") return request.socket.destroy();
  http.get(`http://${address}/${path}`, { headers: request.headers }, async (answer) => {
    if (!edit) return answer.pipe(response.writeHead(answer.statusCode, answer.headers));
    const status = JSON.parse(Buffer.concat(await answer.toArray()));
    edit(status);
    response.end(JSON.stringify(status));
  });
});

const scenarios = {
  async content(page, html) {
    const cells = (id) => page.locator(`#${id} tbody tr`).first().locator("td").allTextContents();
    await page.locator("#limited").getByText("3 of 10").waitFor();
    await page.locator("#jobs").getByText("waits for a slot").waitFor();
    assert.deepEqual(await page.locator("bdi").allTextContents(), [html, html, "fetch", html, `${html}, fetch`]);
    assert.equal(await page.locator("main img, main script").count(), 0);
    assert.deepEqual((await cells("limited")).slice(0, 3), [`${html}1/d`, "3 of 10", "1"]);
    assert.deepEqual((await cells("jobs")).slice(1, 5), ["0 of 5", "waits for a slot", "fetch", "2"]);
    assert.deepEqual((await cells("workers")).slice(1, 3), ["2 of 2", "working"]);
    assert.match((await cells("workers")).at(-1), /^\d+ (s|min)/);
    await page.locator("#legend").getByText(/^[1-9]\d* refused/).waitFor();
    assert.equal(await page.title(), "paceline");
    assert.equal(await page.locator("#scope:visible, #job-store:visible").count(), 0);

    await page.locator("#jobs .name small").selectText();
    const line = () => document.querySelector("#plot polyline.refused").getAttribute("points");
    await page.waitForFunction(
      (before) => document.querySelector("#plot polyline.refused").getAttribute("points") !== before,
      await page.evaluate(line),
    );
    assert.match(await page.evaluate(() => getSelection().toString()), /^job-/);

    const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
    const light = await background();
    await page.emulateMedia({ colorScheme: "dark" });
    assert.notEqual(await background(), light);
    for (const width of [320, 600, 960, 1100]) {
      await page.setViewportSize({ width, height: 800 });
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    }

    statusOverride = (status) => Object.assign(status.server, { store: "redis", storeUp: false, buckets: undefined });
    await page.getByRole("alert").getByText("cannot reach its store").waitFor();
    assert.match(await page.locator("#scope").innerText(), /whole group's.*this server's/);
    assert.equal((await cells("limited"))[1], "unknown");
    statusOverride = "cut";
    await page.getByRole("alert").getByText(/cannot be reached.*is from/).waitFor();
    assert.ok(await page.locator("main.stale").isVisible());
    statusOverride = null;
    await page.getByText("Live").waitFor();
    assert.equal(await page.locator(".stale, #alarm:visible").count(), 0);
  },

  async kinds(page) {
    for (const [table, key, words] of [
      ["limited", "banned", "denied"],
      ["limited", "trial/1", "shadow: not enforced"],
      ["limited", "waited", "paused for"],
      ["limited", "several", "9/day fixed; 4 concurrent"],
      ["limited", "several", "6 of 9; 1 of 4 slots free"],
      ["busy", "free", "unlimited"],
    ]) {
      await page.locator(`#${table} tr`, { hasText: key }).getByText(words).waitFor();
    }
  },

  async stored(page, html) {
    await page.getByText(/^4 stored, 1 running, 1 queued; [\d.]+ KiB of 10 GiB in a file$/).waitFor();
    const column = (number) => page.locator(`#stored td:nth-child(${number})`).allTextContents();
    assert.deepEqual(await column(1), ["next", html + html, "empty", "halted"]);
    assert.deepEqual(await column(2), ["0 of 1", "0 of 5", "0 of 0", "0 of 2"]);
    assert.deepEqual(await column(3), ["has no worker", "has no worker", "done", "stoppedJOB_CANCELLED"]);
    assert.match((await column(7)).join(), /^(\d+ (s|min)[^,]*,?){4}$/);
    assert.match((await column(8)).join(), /^-,-(,(7 d|6 d 23 h)){2}$/);
    assert.equal(await page.locator("main img, main script, #jobs tr").count(), 0);
    for (const width of [320, 960]) {
      await page.setViewportSize({ width, height: 800 });
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), width);
    }

    statusOverride = (status) => {
      const damaged = { spec: undefined, progress: undefined, stopReason: "JOB_DAMAGED" };
      Object.assign(status.storedJobs[3], damaged);
    };
    await page.locator("#stored").getByText("JOB_DAMAGED").waitFor();
    statusOverride = (status) => {
      Object.assign(status.jobStore, { error: "the disk is gone", usage: undefined });
      delete status.storedJobs;
    };
    await page.getByRole("alert").getByText("Stored jobs wait, because the disk is gone.").waitFor();
    await page.locator("#stored").getByText("cannot be read").waitFor();
    await page.locator("#jobs tr", { hasText: "0 of 5" }).getByText("stored").waitFor();
  },

  async token(page, operator, crawler) {
    for (const [token, answer] of [
      ["wrong", "does not know that token"],
      [crawler, "not an admin's"],
      [` ${operator} `, "No job is running"],
    ]) {
      await page.getByLabel("Admin token").fill(token);
      assert.ok(await page.locator("main").isHidden());
      await page.keyboard.press("Enter");
      await page.getByText(answer).waitFor();
    }
    await page.reload();
    await page.getByText("Live").waitFor();
    assert.ok(await page.locator("form").isHidden());
  },
};

async function main() {
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  const home = `http://127.0.0.1:${proxy.address().port}${PREFIX}`;
  const browser = await chromium.launch({ executablePath: execSync("command -v chromium").toString().trim() });
  try {
    const page = await browser.newPage();
    page.setDefaultTimeout(60_000);
    const problems = [];
    page.on("pageerror", (error) => problems.push(error.message));
    page.on("dialog", (dialog) => problems.push(dialog.message()));
    page.on("console", (line) => line.text().startsWith("Failed to load") || problems.push(line.text()));
    page.on("response", (answer) => answer.status() === 404 && problems.push(answer.url()));
    page.on("request", (request) => /^[a-z/.]*$/.test(request.url().replace(home, "")) || problems.push(request.url()));
    const policy = (await page.goto(home)).headers()["content-security-policy"];
    assert.match(policy, /^default-src 'none'; script-src 'self';/);
    await scenarios[scenario](page, ...parameters);
    assert.deepEqual(problems, []);
  } finally {
    await browser.close();
    proxy.close();
  }
}

void main();
