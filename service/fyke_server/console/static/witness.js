// The panel that shows why the chosen row matches, and whether it still does.

import { rest } from "./api.js";
import { badge, byId, show } from "./dom.js";
import { draw } from "./drawing.js";
import { listElements } from "./elements.js";
import { keyOf } from "./sample.js";
import { count } from "./values.js";

const REST_MS = 300; // Between two checks, since each can cost the server a scan of the graph.

const panel = byId("witness");
const drawing = byId("drawing");
let chosen = null;

const say = (...sentences) => show(byId("witness-note"), sentences.filter(Boolean).join(" "));

export function clearWitness() {
  chosen?.stop.abort();
  chosen = null;
  panel.dataset.state = "empty";
  byId("recheck").hidden = true;
  badge(byId("verdict"), "");
  say("Choose a match to see the nodes and edges that make it true.");
  show(drawing);
  show(byId("elements"));
}

function leftOut(witness, drawn) {
  if (drawn.nodes.length === witness.nodes.length && drawn.edges.length === witness.edges.length)
    return "";
  const [nodes, edges] = ["nodes", "edges"].map(
    (kind) => `${drawn[kind].length} of ${count(witness[kind].length)} ${kind}`,
  );
  return `The drawing has only ${nodes} and ${edges}.`;
}

async function present(witness, match) {
  const { signal } = match.stop;
  const content = JSON.stringify([witness.nodes, witness.edges]);
  if (content !== match.content) {
    let picture;
    try {
      const drawn = witness.nodes.length ? await draw(witness, signal) : null;
      picture = drawn?.picture;
      match.remark = drawn ? leftOut(witness, drawn) : "This row rests on no node or edge.";
      match.content = content;
    } catch (error) {
      match.remark = `There is no drawing: ${error.message}.`;
    }
    if (signal.aborted) return;
    show(drawing, picture);
    show(byId("elements"), ...listElements(witness));
  }
  match.seq = witness.seq;
  panel.dataset.state = "holds";
  badge(byId("verdict"), `holds at seq ${count(witness.seq)}`, "good");
  say(
    match.remark,
    witness.truncated && "The server stopped searching, so this is only a part of the reason.",
  );
}

function presentFailure(error, match) {
  const gone = error.code === "unknown_row";
  panel.dataset.state = match.seq === undefined ? "empty" : "stale";
  badge(byId("verdict"), gone ? "no longer holds" : "not known", gone ? "bad" : "warn");
  const past = match.seq !== undefined && `This is how it stood at seq ${count(match.seq)}.`;
  say(gone ? "The row has left the result." : `It could not be checked: ${error.message}.`, past);
}

/** Ask the server about the chosen row. Calls that come meanwhile make one more request. */
export async function recheck() {
  const match = chosen;
  if (!match) return;
  match.due = true;
  if (match.busy) return;
  const { signal } = match.stop;
  match.busy = true;
  while (match.due && !signal.aborted) {
    match.due = false;
    const started = performance.now();
    try {
      const witness = await match.find(match.row, signal);
      if (!signal.aborted) await present(witness, match);
    } catch (error) {
      if (!signal.aborted) presentFailure(error, match);
    }
    await rest(REST_MS, performance.now() - started);
  }
  match.busy = false;
}

/** A retraction may leave other copies of the row, so only the server can say that it is gone. */
export function noticeChanges(changes) {
  if (chosen && changes.some(({ row }) => keyOf(row) === chosen.key)) recheck();
}

/** `find(row, signal)` resolves to a witness. */
export function showWitness(row, find) {
  clearWitness();
  chosen = { row, find, key: keyOf(row), stop: new AbortController() };
  byId("recheck").hidden = false;
  say("Looking for the reason…");
  recheck();
  byId("verdict").parentElement.scrollIntoView({ block: "nearest" });
}

byId("recheck").onclick = recheck;
drawing.onclick = ({ target }) => byId(target.closest("[data-element]")?.dataset.element)?.focus();
