// Requests to the server that served the page. Paths are relative, for a proxy's prefix.

import { askForToken, token } from "./token.js";
import { bytes } from "./values.js";

export const DEFAULT_GRAPH = "default";

const MAX_ANSWER_BYTES = 16 * 1024 * 1024; // A single row can be of any size.
const REST_PER_WORK = 3;
const LONGEST_REST_MS = 5000;

/** An error document, or a failure in the same shape. */
export class Refusal extends Error {
  constructor({ code, detail, cause, line, column }) {
    const advice = code === "read_only" ? ". Give one that may write under Token, above." : "";
    super(detail + advice);
    Object.assign(this, { code, cause, line, column });
  }
}

export const chosenGraph = () => new URLSearchParams(location.search).get("graph") || DEFAULT_GRAPH;

/** Turn a default graph's path, under `v1/` or `console/`, into that of the chosen graph. */
export function graphPath(path) {
  const graph = chosenGraph();
  if (graph === DEFAULT_GRAPH) return path;
  // With dots or a slash, a name would lead to another route.
  if (!/^[\w-]+$/.test(graph)) {
    throw new Refusal({ code: "unknown_graph", detail: `no graph can be named ${graph}` });
  }
  return `v1/graphs/${graph}/${path.replace(/^v1\//, "")}`;
}

export const queryPath = (name) => graphPath(`v1/queries/${encodeURIComponent(name)}`);

/** Wait before asking again: longer after a slow answer, so that a busy server is left in peace. */
export function rest(leastMs, spentMs) {
  const milliseconds = Math.min(LONGEST_REST_MS, Math.max(leastMs, REST_PER_WORK * spentMs));
  return new Promise((wake) => setTimeout(wake, milliseconds));
}

async function boundedText(response) {
  let size = 0;
  const bound = new TransformStream({
    transform(chunk, stream) {
      size += chunk.length;
      if (size <= MAX_ANSWER_BYTES) stream.enqueue(chunk);
      else stream.terminate();
    },
  });
  const text = await new Response(response.body?.pipeThrough(bound)).text();
  return size <= MAX_ANSWER_BYTES ? text : null;
}

/** Resolves to the answer, or rejects with a `Refusal`. */
export async function call(method, path, { body, signal, parse = JSON.parse } = {}) {
  const sent = token();
  const headers = { "Content-Type": "application/json" };
  if (sent) headers.Authorization = `Bearer ${sent}`;
  let response, text;
  try {
    response = await fetch(path, { method, headers, signal, body: JSON.stringify(body) });
    text = await boundedText(response);
  } catch {
    throw new Refusal({ code: "unreachable", detail: "the server does not answer" });
  }
  if (text === null) {
    const detail = `the answer is over ${bytes(MAX_ANSWER_BYTES)}, which is too large to show`;
    throw new Refusal({ code: "too_large", detail });
  }
  if (response.ok) return text ? parse(text) : null;
  if (response.status === 401) askForToken(sent);
  if (response.headers.get("Content-Type") === "application/problem+json") {
    throw new Refusal(JSON.parse(text));
  }
  throw new Refusal({ code: "unreachable", detail: `a proxy answered ${response.status}` });
}
