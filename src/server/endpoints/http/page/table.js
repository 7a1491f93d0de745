// Builds a table from its columns, and the cells that several tables have.

/** @import { Child } from "./dom.js" */
import { byId, html, label, show } from "./dom.js";
import { count } from "./format.js";

/**
 * @template Row
 * @typedef {[title: string, className: string, cell: (row: Row) => Child[]]} Column
 */

/**
 * @template Row
 * @param {string} id
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {string} whenEmpty
 * @param {string} [footnote]
 * @returns {void}
 */
export function showTable(id, columns, rows, whenEmpty, footnote = "") {
  if (rows.length === 0) return show(byId(id), html("p", "empty quiet", whenEmpty), note(footnote));
  const head = html("tr", "", ...columns.map(([title, className]) => html("th", className, title)));
  const body = rows.map((row) => {
    const cells = columns.map(([title, className, fill]) => {
      const cell = html("td", className, ...fill(row));
      cell.dataset.title = title;
      return cell;
    });
    return html("tr", "", ...cells);
  });
  const table = html("table", "", html("thead", "", head), html("tbody", "", ...body));
  show(byId(id), table, note(footnote));
}

/** @type {(listed: number, total?: number) => string} */
export const oldestOf = (listed, total = 0) => (total > listed ? `The oldest ${listed} of ${count(total)}.` : "");

/** @type {(name: string, detail: string) => Child[]} */
export const named = (name, detail) => [label(name), note(detail)];

/** @type {(text: string) => HTMLElement} */
export const note = (text) => html("small", "quiet", text);

/** @type {(text: string, tone: string) => HTMLElement} */
export const tag = (text, tone) => html("span", `tag ${tone}`, text);

/** @type {(value: string | number | undefined, tone?: string) => HTMLElement} */
export const figure = (value, tone = "") => html("span", value ? tone : "quiet", count(value));
