/** Causes may form a cycle. Real chains are much shorter than this. */
const MAX_CAUSES = 8;

type Fields = Record<string, unknown>;

/**
 * Returns the type and message of whatever the user's code threw. It never throws. An error from
 * another realm is no `instanceof Error`, so only its fields are looked at.
 */
export function describeThrown(thrown: unknown): { type: string; message: string } {
  try {
    const { name, message: own, constructor } = Object(thrown) as Fields;
    if (typeof own !== "string") return { type: "Error", message: String(thrown) };
    const message = withCauses(own, thrown);
    if (typeof name === "string" && name !== "Error") return { type: name, message };
    // Many subclasses of Error set no name of their own.
    const className = typeof constructor === "function" ? constructor.name : "";
    return { type: (name === "Error" && className) || "Error", message };
  } catch {
    return { type: "Error", message: "the error has no printable message" };
  }
}

/** Appends the messages of an error's causes, without which "fetch failed" says nothing. */
function withCauses(message: string, error: unknown): string {
  try {
    for (let depth = 0; depth < MAX_CAUSES; depth++) {
      // A connection that fails at several addresses has only these `errors`.
      const { cause, errors } = Object(error) as Fields;
      error = cause ?? (Array.isArray(errors) ? errors[0] : undefined);
      const next = typeof error === "string" ? error : (Object(error) as Fields).message;
      if (typeof next !== "string") break;
      // Many errors quote their cause already.
      if (!message.endsWith(next)) message = message ? `${message}: ${next}` : next;
    }
  } catch {
    // A cause that cannot be read must not hide the error itself.
  }
  return message;
}
