// An Express app with a limit for each address, and another on one route: `node express-app.js [PORT]`.

import express from "express";
import { Client, rateLimit } from "paceline";

const client = new Client();
const app = express();

/** @type {(name: string, limit: string) => express.RequestHandler} */
const byAddress = (name, limit) =>
  // Behind a proxy, set Express's "trust proxy", or all clients share one address.
  rateLimit(client, { claims: (request) => ({ key: `${name}/${request.ip}`, limit }), onFailure: "refuse" });

app.use(byAddress("address", "100/minute sliding"));
app.get("/", (_, response) => response.json({ message: "hello" }));
app.get("/export", byAddress("export", "2/hour sliding; 1 concurrent"), (_, response) => response.json([]));

const server = app.listen(Number(process.argv[2] ?? 3000), "127.0.0.1", (error) => {
  if (error) throw error;
  console.log("listening on port", Object(server.address()).port);
});
