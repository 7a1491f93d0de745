/**
 * Returns the type and message of whatever the user's code threw. It never throws. An error from
 * another realm is no `instanceof Error`, so only its fields are looked at.
 */
export function describeThrown(thrown: unknown): { type: string; message: string } {
  try {
    const { name, message, constructor } = Object(thrown) as Record<string, unknown>;
    if (typeof message !== "string") return { type: "Error", message: String(thrown) };
    if (typeof name === "string" && name !== "Error") return { type: name, message };
    // Many subclasses of Error set no name of their own.
    const className = typeof constructor === "function" ? constructor.name : "";
    return { type: (name === "Error" && className) || "Error", message };
  } catch {
    return { type: "Error", message: "the error has no printable message" };
  }
}
