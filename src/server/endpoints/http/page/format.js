// Formats numbers, durations and rates for display.

/** @import { Limit } from "./types.js" */

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const SHORT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
/** @type {[name: string, seconds: number][]} */
const UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
  ["s", 1],
];
const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB"];

/**
 * @param {string | number | undefined} field A number or a duration, which proto3 JSON omits if it is zero.
 * @returns {number}
 */
export function number(field) {
  return parseFloat(String(field ?? 0));
}

/**
 * @param {string | number | undefined} field
 * @returns {string}
 */
export function count(field) {
  const value = number(field);
  const size = Math.abs(value);
  return (size >= 100 && size < 1e6 ? WHOLE : SHORT).format(value);
}

/**
 * @param {string | undefined} field
 * @returns {string} A number of bytes, such as "1.5 MiB".
 */
export function bytes(field) {
  const value = number(field);
  const power = Math.max(0, BYTE_UNITS.findLastIndex((_, power) => value >= 1024 ** power));
  return `${count(value / 1024 ** power)} ${BYTE_UNITS[power]}`;
}

/**
 * @param {number} seconds
 * @returns {string} The duration in its two largest units, such as "3 h 5 min".
 */
export function duration(seconds) {
  let left = Math.ceil(seconds);
  const parts = UNITS.filter(([, size]) => size <= left).slice(0, 2).map(([name, size]) => {
    const amount = Math.floor(left / size);
    left -= amount * size;
    return amount ? `${amount} ${name}` : "";
  });
  return parts.join(" ").trim() || "0 s";
}

/**
 * @param {Limit} limit
 * @returns {string} The rate, such as "100/min" or "5/30 s".
 */
export function rate(limit) {
  const per = number(limit.per);
  const [name, size] = UNITS.find(([, size]) => per % size === 0) ?? ["s", 1];
  return `${count(limit.rate)}/${per === size ? "" : `${per / size} `}${name}`;
}
