// Checks of arguments, for callers whose types no compiler has checked.

/** The least and the greatest value that an integer may have. */
export type Range = readonly [min: number, max: number];

export const INT32: Range = [-(2 ** 31), 2 ** 31 - 1];
export const UINT32: Range = [0, 2 ** 32 - 1];
export const INT53: Range = [Number.MIN_SAFE_INTEGER, Number.MAX_SAFE_INTEGER];
export const UINT53: Range = [0, Number.MAX_SAFE_INTEGER];

/** Returns the error for a value of the wrong type. It omits the value, which may be a secret. */
export function wrongType(name: string, expected: string, value: unknown): TypeError {
  return new TypeError(`${name} must be ${expected}, not ${typeName(value)}`);
}

function typeName(value: unknown): string {
  if (value === null || value === undefined) return String(value);
  if (Array.isArray(value)) return "an array";
  if (value instanceof Promise) return "a promise";
  return typeof value === "object" ? "an object" : `a ${typeof value}`;
}

/** Checks that `options` is an object with only known names, as a misspelt one would do nothing. */
export function checkOptions<T extends object>(
  options: T,
  known: readonly (keyof T & string)[],
  name = "options",
): void {
  const value: unknown = options;
  if (typeof value !== "object" || value === null || Array.isArray(value)) {
    throw wrongType(name, "an object", value);
  }
  if (value instanceof AbortSignal) {
    throw new TypeError(`${name} must be an object, not an AbortSignal: pass { signal }`);
  }
  for (const key of Object.keys(value)) {
    if (!(known as readonly string[]).includes(key)) {
      throw new TypeError(`${JSON.stringify(key)} is unknown in ${name}: use ${known.join(", ")}`);
    }
  }
}

export function checkString(value: unknown, name: string): string {
  if (typeof value !== "string") throw wrongType(name, "a string", value);
  return value;
}

export function optionalBoolean(value: unknown, name: string): boolean | undefined {
  if (value === undefined || typeof value === "boolean") return value;
  throw wrongType(name, "a boolean", value);
}

export function checkFunction(value: unknown, name: string): void {
  if (typeof value !== "function") throw wrongType(name, "a function", value);
}

export function checkInteger(value: unknown, name: string, [min, max]: Range = UINT53): number {
  if (typeof value !== "number") throw wrongType(name, "an integer", value);
  if (!Number.isInteger(value) || value < min || value > max) {
    throw new RangeError(`${name} must be an integer from ${min} to ${max}, not ${value}`);
  }
  return value;
}

/** Checks a time, which may be `Infinity`. */
export function checkMs(value: unknown, name: string): number {
  if (typeof value !== "number") throw wrongType(name, "a number of milliseconds", value);
  if (!(value >= 0)) {
    throw new RangeError(`${name} must be zero or more milliseconds, not ${value}`);
  }
  return value;
}

export function checkSignal(value: unknown): AbortSignal | undefined {
  if (value === undefined || value instanceof AbortSignal) return value;
  throw wrongType("signal", "an AbortSignal", value);
}
