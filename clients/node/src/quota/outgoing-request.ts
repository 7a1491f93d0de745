import { copyInput, copyOptions, type Input } from "./request-copy.js";

/** A larger Blob is a file to upload and not a prompt, and may not be in memory. */
const MAX_ESTIMATED_BLOB_BYTES = 32 << 20;

/** The arguments of one call of `fetch`, kept while it waits for its tokens. */
export class OutgoingRequest {
  /** A Request's signal stops following the caller's once that Request is garbage-collected. */
  readonly #original: { readonly input: Input; readonly init: RequestInit | undefined };
  readonly #init: RequestInit | undefined;
  #input: Input;

  constructor(input: Input, init: RequestInit | undefined) {
    this.#original = { input, init };
    this.#input = copyInput(input);
    this.#init = init && copyOptions(init);
  }

  /** The signal that aborts the request. As in `fetch`, a null option overrides a Request's. */
  get signal(): AbortSignal | undefined {
    const signal = this.#init?.signal;
    return signal === undefined ? asRequest(this.#original.input)?.signal : (signal ?? undefined);
  }

  /** Whether no provider is called. The LLM SDKs fetch `data:,` before their first upload. */
  get isLocal(): boolean {
    const input = this.#input;
    const url = typeof input === "string" ? input : "url" in input ? input.url : input.href;
    return /^(data|blob):/i.test(url);
  }

  /** Returns the body, which is empty if there is none, or `undefined` for a stream or a form. */
  async readBody(): Promise<string | undefined> {
    const body = this.#init?.body ?? (await this.#bufferRequestBody());
    if (typeof body === "string") return body;
    if (body instanceof URLSearchParams) return body.toString();
    if (body instanceof ArrayBuffer || ArrayBuffer.isView(body)) {
      return new TextDecoder().decode(body);
    }
    return body instanceof Blob && body.size <= MAX_ESTIMATED_BLOB_BYTES ? body.text() : undefined;
  }

  /** Sends the request. */
  send(inner: typeof fetch): Promise<Response> {
    return inner(this.#input, this.#init);
  }

  /** Reads a Request's body if it is in memory, and replaces the Request with an unread one. */
  async #bufferRequestBody(): Promise<Blob | "" | undefined> {
    const request = asRequest(this.#input);
    if (!request?.body) return "";
    const isForm = request.headers.get("content-type")?.startsWith("multipart/");
    if (isForm || !(request instanceof Request)) return undefined;
    let readable: Request;
    try {
      // A stream may never end. The Fetch standard has one way to tell it from other bodies, which
      // is that this mode refuses it, and leaves it unread.
      readable = new Request(request, { method: "POST", mode: "no-cors", signal: null });
    } catch {
      return undefined;
    }
    const body = new Blob([await readable.arrayBuffer()]);
    const { referrer, referrerPolicy } = request;
    this.#input = new Request(request, { body, referrer, referrerPolicy });
    return body;
  }
}

/** It avoids `instanceof`, because an inner fetch may have its own class of Request. */
function asRequest(input: Input): Request | undefined {
  return typeof input === "object" && "url" in input ? input : undefined;
}
