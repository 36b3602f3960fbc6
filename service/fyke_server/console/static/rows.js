// The table of matches, newest first. It is one tab stop, and the arrow keys move within it.

import { arrange, byId, html, show } from "./dom.js";
import { clip, count, counted, plain } from "./values.js";

const PAINT_MS = 100; // The table is repainted no more often, however fast changes come.
const MAX_CELL_CHARACTERS = 200;
const MARKS = { held: "•", new: "+", left: "left", expired: "expired" };

const body = byId("rows");
const pause = byId("pause");
let lines = new Map();
let current = null;

function cellOf(value) {
  const isEdge = value && Object.keys(Object(value)).join() === "src,type,dst,id";
  const text = isEdge ? `${value.src} –${value.type}→ ${value.dst}` : plain(value ?? null);
  return html(
    "td",
    { title: clip(plain(value ?? null), MAX_CELL_CHARACTERS) },
    clip(text, MAX_CELL_CHARACTERS),
  );
}

function lineOf(key, row) {
  const button = html("button", { tabindex: -1 });
  const cells = current.columns.map((column) => cellOf(row[column]));
  const line = html("tr", {}, html("td", {}, button), ...cells);
  line.onclick = () => {
    current.sample.pinned = key;
    focus(line);
    markChosen();
    current.choose(row);
  };
  return line;
}

function focus(line) {
  if (!line) return;
  for (const button of body.querySelectorAll("[tabindex='0']")) button.tabIndex = -1;
  line.querySelector("button").tabIndex = 0;
  line.querySelector("button").focus();
}

function markChosen() {
  for (const [key, line] of lines) line.classList.toggle("chosen", key === current.sample.pinned);
}

function summary({ loaded, partial, standing }) {
  if (!loaded) return "";
  const rows = partial
    ? `${count(standing)} shown, and there may be more`
    : counted(standing, "row");
  return current.seq === undefined ? rows : `${rows} at seq ${count(current.seq)}`;
}

function paint() {
  if (!current || pause.ariaPressed === "true") return;
  const { sample } = current;
  sample.forget();
  const focusedAt = document.activeElement.closest("#rows tr")?.sectionRowIndex;
  const kept = new Map();
  for (const [key, { row, copies, state }] of [...sample.entries].reverse()) {
    const line = lines.get(key) ?? lineOf(key, row);
    const button = line.querySelector("button");
    const mark = copies > 1 ? `×${count(copies)}` : MARKS[state];
    if (button.textContent !== mark || line.dataset.state !== state) {
      line.dataset.state = state;
      button.textContent = mark;
      button.ariaLabel = `${copies ? "Draw" : state} ${clip(key, MAX_CELL_CHARACTERS)}`;
    }
    kept.set(key, line);
  }
  lines = kept;
  arrange(body, [...lines.values()]);
  markChosen();
  if (focusedAt !== undefined && !body.contains(document.activeElement)) {
    focus(body.rows[Math.min(focusedAt, body.rows.length - 1)]);
  }
  if (!body.querySelector("[tabindex='0']"))
    body.querySelector("button")?.setAttribute("tabindex", 0);
  show(byId("match-count"), summary(sample));
}

/** `shown` has `columns`, a `sample`, what to `choose` a row with, and a `seq` unless it is live. */
export function showRows(shown) {
  current = shown;
  lines = new Map();
  pause.ariaPressed = "false";
  pause.hidden = shown.seq !== undefined;
  const headings = shown.columns.map((name) => html("th", {}, clip(name, MAX_CELL_CHARACTERS)));
  show(byId("columns"), html("th", { "aria-label": "State" }), ...headings);
  paint();
}

pause.onclick = () => {
  pause.ariaPressed = String(pause.ariaPressed !== "true");
  show(byId("match-count"), "paused, so these may no longer hold");
  paint();
};
body.onkeydown = (event) => {
  const at = event.target.closest("tr").sectionRowIndex;
  const to = { ArrowDown: at + 1, ArrowUp: at - 1, Home: 0, End: body.rows.length - 1 }[event.key];
  if (to === undefined) return;
  event.preventDefault();
  focus(body.rows[to]);
};
setInterval(paint, PAINT_MS);
