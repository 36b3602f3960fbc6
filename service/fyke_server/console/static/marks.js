// Mark an error in the query's text. A copy of the text lies under the field and holds the mark.

import { byId, html, show } from "./dom.js";

// The server counts lines as Python's `splitlines` does, and columns in code points.
const AFTER_LINE_END = /(?<=[\n\v\f\r\x1c-\x1e\x85\u2028\u2029])/;
const WORD_OR_SIGN = /^[\p{L}\p{N}_$]+|^./u;

const field = byId("text");

function offsetOf(text, line, column) {
  const lines = text.split(AFTER_LINE_END);
  const before = [...(lines[line - 1] ?? "")].slice(0, column - 1);
  return lines.slice(0, line - 1).join("").length + before.join("").length;
}

/** With no place, clear the mark. With `select`, also move the caret to it. */
export function mark({ line, column } = {}, select = false) {
  const text = field.value;
  field.ariaInvalid = String(Boolean(line));
  // The copy also gives the field its height, for which a last empty line must count.
  if (!line) return show(byId("marks"), `${text} `);
  const start = offsetOf(text, line, column);
  const word = text.slice(start).match(WORD_OR_SIGN)?.[0] ?? "";
  show(
    byId("marks"),
    text.slice(0, start),
    html("mark", {}, word),
    `${text.slice(start + word.length)} `,
  );
  if (select) {
    field.focus();
    field.setSelectionRange(start, start);
  }
}
