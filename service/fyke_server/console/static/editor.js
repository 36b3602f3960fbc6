// Write a definition, check it while it is typed, try it once, and register it.

import { call, graphPath, queryPath, Refusal } from "./api.js";
import { byId, confirmed, items, show } from "./dom.js";
import { mark } from "./marks.js";
import { problemLines } from "./problems.js";
import { closeResult, showTrialResult } from "./result.js";
import { MAX_ROWS } from "./sample.js";
import { parseExactly, plain } from "./values.js";

const CHECK_AFTER_MS = 500;
const DEFAULTS = {
  semantics: "distinct_edges",
  params: {},
  index: "auto",
  result_graph: false,
  window: null,
  key: null,
  sinks: [],
};

const form = byId("editor");
let carried = {}; // The fields of an edited query that the form has no input for.
let check; // The timer of the next check.
let request = new AbortController();

/** A definition's fields that are not at their defaults, without its text. */
export const optionsOf = (definition) =>
  Object.entries(definition).filter(
    ([name, value]) => name in DEFAULTS && plain(value) !== plain(DEFAULTS[name]),
  );

export const describe = (options) =>
  options.map(([name, value]) => `${name}: ${plain(value)}`).join(" · ");

function jsonIn(id) {
  try {
    return parseExactly(byId(id).value);
  } catch (error) {
    throw new Refusal({ detail: `${id}: this is not JSON: ${error.message}` });
  }
}

function definition() {
  const fields = { ...carried, query: byId("text").value, semantics: byId("semantics").value };
  const span = byId("window").value.trim();
  if (span) fields.window = span.startsWith("{") ? jsonIn("window") : span;
  if (byId("params").value.trim()) fields.params = jsonIn("params");
  return fields;
}

function cancel() {
  clearTimeout(check);
  request.abort();
  request = new AbortController();
  for (const button of form.querySelectorAll("button")) button.ariaBusy = null;
}

function showFault(error, select) {
  const { line, column, cause, message } = error ?? {};
  show(byId("fault"), line ? `Line ${line}, column ${column}: ${cause}` : message);
  mark(error, select);
}

/** Run `work(signal)` in place of any earlier request, and show what is wrong if it fails. */
async function attempt(work, button) {
  cancel();
  const { signal } = request;
  if (button) button.ariaBusy = "true";
  showFault();
  try {
    await work(signal);
  } catch (error) {
    if (!signal.aborted) showFault(error, Boolean(button));
  }
  if (button && !signal.aborted) button.ariaBusy = null;
}

async function tryOnce(signal) {
  closeResult();
  show(byId("trial-warnings"));
  const body = { ...definition(), sinks: [] };
  const trial = await call("POST", graphPath(`console/trial?limit=${MAX_ROWS}`), {
    body,
    signal,
    parse: parseExactly,
  });
  if (form.hidden || signal.aborted) return;
  show(byId("trial-warnings"), ...problemLines(trial.problems), ...items(trial.warnings));
  showTrialResult(body, trial);
}

async function register(signal, onRegistered) {
  const [name, body] = [byId("name").value.trim(), definition()];
  // A URL cannot hold a name of dots alone.
  if (/^\.*$/.test(name)) {
    byId("name").focus();
    throw new Refusal({ detail: "Give the query a name." });
  }
  if (name.includes("/")) throw new Refusal({ detail: "A query's name cannot have a slash." });
  try {
    await call("PUT", queryPath(name), { body, signal });
  } catch (error) {
    if (error.code !== "query_conflict") throw error;
    const question = `Another query is named ${name}. Replacing it disconnects its subscribers.`;
    if (!(await confirmed(question, "Replace"))) return;
    await call("PUT", `${queryPath(name)}?replace=true`, { body, signal });
  }
  await onRegistered(name);
}

/** Keep the text, but nothing that the server has said of it, or is about to. */
export function forgetAnswers() {
  cancel();
  show(byId("trial-warnings"));
  showFault();
}

/** Fill the form from a registered query. With none, empty it. */
export function edit({ name = "", definition: fields = { query: "" } } = {}) {
  const {
    semantics = DEFAULTS.semantics,
    window: span = "",
    params = "",
    ...rest
  } = Object.fromEntries(optionsOf(fields));
  const values = { name, text: fields.query, semantics, window: span, params };
  for (const [id, value] of Object.entries(values)) byId(id).value = plain(value);
  carried = rest;
  show(
    byId("carried"),
    Object.keys(rest).length > 0 && `Kept from ${name}: ${describe(Object.entries(rest))}`,
  );
  forgetAnswers();
}

export function startEditor(onRegistered) {
  const registerNow = () => attempt((signal) => register(signal, onRegistered), byId("register"));
  byId("register").onclick = registerNow;
  byId("clear").onclick = () => {
    edit();
    closeResult();
    byId("text").focus();
  };
  form.onsubmit = (event) => {
    event.preventDefault();
    attempt(tryOnce, byId("try"));
  };
  form.onkeydown = (event) => {
    if (event.key !== "Enter" || event.isComposing) return;
    if (event.ctrlKey || event.metaKey) form.requestSubmit();
    else if (event.target.id === "name") registerNow();
    else return;
    event.preventDefault();
  };
  form.oninput = ({ target }) => {
    if (target.id === "name") return;
    cancel();
    showFault();
    if (!byId("text").value.trim()) return;
    const explain = (signal) =>
      call("POST", graphPath("v1/explain"), { body: definition(), signal });
    check = setTimeout(attempt, CHECK_AFTER_MS, explain);
  };
}
