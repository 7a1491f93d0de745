import { isIPv6 } from "node:net";

const DEFAULT_PORT = 50051;
const ADDRESS = /^(?:(https?):\/\/)?(?:([\w.-]+)|\[([\da-f:.]+)\])(?::(\d{1,5}))?\/*$/;

export interface Address {
  /** A name or an IP address, without brackets. */
  readonly host: string;
  /** `HOST:PORT`, with brackets around an IPv6 address. */
  readonly authority: string;
  readonly usesTls: boolean;
}

/** Parses `HOST`, `HOST:PORT`, `http://HOST:PORT` or `https://HOST:PORT`. */
export function parseAddress(text: string, wantsTls: boolean): Address {
  if (text.includes("@")) {
    throw new TypeError(
      "the server's address has a user name in it: pass the token as `token`, not in the address",
    );
  }
  const [, scheme, name, ipv6, digits] = ADDRESS.exec(text.trim().toLowerCase()) ?? [];
  const host = ipv6 !== undefined && isIPv6(ipv6) ? ipv6 : name;
  const port = Number(digits ?? (scheme ? { http: 80, https: 443 }[scheme] : DEFAULT_PORT));
  if (host === undefined || port > 65535) {
    throw new TypeError(
      `${JSON.stringify(text)} is not a server's address: ` +
        "write one like 127.0.0.1:50051 or https://HOST:PORT",
    );
  }
  if (scheme === "http" && wantsTls) {
    throw new TypeError(
      "the address says http://, but TLS is set up: write https://, or drop the TLS settings",
    );
  }
  const authority = `${ipv6 === undefined ? host : `[${host}]`}:${port}`;
  return { host, authority, usesTls: wantsTls || scheme === "https" };
}
