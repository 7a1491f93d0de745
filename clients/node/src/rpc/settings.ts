// Checks a client's options, and fills in their defaults from the environment.

import { readFileSync } from "node:fs";
import { createSecureContext, type SecureContext } from "node:tls";

import { checkOptions, checkString, wrongType } from "../arguments.js";
import type { ClientOptions } from "../options.js";
import { parseAddress } from "./address.js";

const DEFAULT_SERVER = "127.0.0.1:50051";
const TLS_OPTIONS = ["tlsCa", "tlsCert", "tlsKey", "tlsServerName"] as const;

export interface Settings {
  /** The server's `HOST:PORT`. */
  readonly authority: string;
  /** This is empty if there is none. */
  readonly token: string;
  readonly tls: TlsSettings | undefined;
}

export interface TlsSettings {
  readonly context: SecureContext;
  /** The name or IP address to expect in the server's certificate. */
  readonly serverName: string;
}

export function readSettings(options: ClientOptions): Settings {
  checkOptions(options, ["server", "token", ...TLS_OPTIONS]);
  const server = options.server ?? (process.env.PACELINE_SERVER || DEFAULT_SERVER);
  const wantsTls = TLS_OPTIONS.some((name) => options[name] !== undefined);
  const { host, authority, usesTls } = parseAddress(checkString(server, "server"), wantsTls);
  const token = checkString(options.token ?? process.env.PACELINE_TOKEN ?? "", "token").trim();
  if (/[^ -~]/.test(token)) {
    throw new TypeError("the token has a character that is not printable ASCII: copy it again");
  }
  const serverName = checkString(options.tlsServerName ?? host, "tlsServerName");
  const tls = usesTls ? { context: secureContext(options), serverName } : undefined;
  return { authority, token, tls };
}

function secureContext({ tlsCa, tlsCert, tlsKey }: ClientOptions): SecureContext {
  if ((tlsCert === undefined) !== (tlsKey === undefined)) {
    throw new TypeError("tlsCert and tlsKey go together: pass both or neither");
  }
  const ca = readPem(tlsCa, "tlsCa");
  const cert = readPem(tlsCert, "tlsCert");
  const key = readPem(tlsKey, "tlsKey");
  // Without this check, Node would trust no certificate and report the server's as invalid.
  if (ca && !ca.includes("BEGIN CERTIFICATE")) {
    throw new TypeError("tlsCa has no certificate: pass one in PEM format");
  }
  try {
    return createSecureContext({ ca, cert, key });
  } catch (cause) {
    const message = `cannot set up TLS (${String(cause)}): check the certificate and its key`;
    throw new TypeError(message, { cause });
  }
}

function readPem(source: unknown, name: string): Buffer | undefined {
  if (source === undefined) return undefined;
  if (source instanceof Uint8Array) return Buffer.from(source);
  if (typeof source !== "string") throw wrongType(name, "a string or a Buffer", source);
  if (source.includes("-----BEGIN")) return Buffer.from(source);
  try {
    return readFileSync(source);
  } catch (error) {
    const { code = "unknown error" } = error as NodeJS.ErrnoException;
    // eslint-disable-next-line preserve-caught-error -- It quotes the path, which may be a key.
    throw new TypeError(`cannot read ${name} (${code}): pass PEM text, or the path of a PEM file`);
  }
}
