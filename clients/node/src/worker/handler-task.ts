import { checkInteger, checkString, INT53 } from "../arguments.js";
import { MAX_ADJUSTMENTS, MAX_NAME_BYTES } from "../jobs/bounds.js";
import type * as proto from "../rpc/messages.js";
import type { Task } from "./types.js";

/** The task that a handler is passed. Few handlers use its signal, so that is made on first use. */
export class HandlerTask implements Task {
  readonly id: string;
  readonly attempt: number;
  #controller: AbortController | undefined;
  /** The tokens for each key. They are added up because the server limits their number. */
  #adjustments: Map<string, number> | undefined;

  constructor({ itemId, attempt }: proto.Task) {
    this.id = itemId;
    this.attempt = attempt;
  }

  get signal(): AbortSignal {
    return (this.#controller ??= new AbortController()).signal;
  }

  get isCancelled(): boolean {
    return this.#controller?.signal.aborted ?? false;
  }

  readonly adjust = (key: string, tokens: number): void => {
    checkString(key, "key");
    checkInteger(tokens, "tokens", INT53);
    const all = (this.#adjustments ??= new Map<string, number>());
    if (Buffer.byteLength(key) > MAX_NAME_BYTES || (all.size >= MAX_ADJUSTMENTS && !all.has(key))) {
      throw new RangeError(
        `a task can adjust ${MAX_ADJUSTMENTS} keys of up to ${MAX_NAME_BYTES} bytes: ` +
          "adjust only the keys that it claimed",
      );
    }
    all.set(key, checkInteger((all.get(key) ?? 0) + tokens, "the sum of the tokens", INT53));
  };

  cancel(why: string): void {
    (this.#controller ??= new AbortController()).abort(new DOMException(why, "AbortError"));
  }

  encodeAdjustments(): proto.Adjustment[] {
    if (!this.#adjustments) return [];
    return Array.from(this.#adjustments, ([key, tokens]) => ({ key, tokens, limitSpec: "" }));
  }
}
