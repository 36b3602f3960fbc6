// Keep a sample of a registered query's result current.
//
// A socket's snapshot has every row, so this reads a few over HTTP and subscribes from their `seq`.
// A browser cannot slow a socket down either: it queues what the page has not read. So under a
// flood this disconnects and starts again, as it also does after a lost connection.

import { call, queryPath, rest } from "./api.js";
import { MAX_ROWS } from "./sample.js";
import { subprotocols } from "./token.js";
import { parseExactly } from "./values.js";

const MAX_CHARACTERS_PER_SECOND = 256 * 1024; // A few thousand changes.
const REST_MS = 1000;
const CALM_MS = 1500;
const MOVING = "Not live: the query is moving, or its server is stopping. Trying again.";
const FLOOD =
  "Changes come too fast to show each. These rows are a sample, taken every second or so.";

/** Resolves, once the socket has ended, to what the user should be told. */
function listen(query, after, sample, view, signal) {
  const url = new URL(`${queryPath(query.name)}/subscribe`, location.href);
  url.protocol = url.protocol.replace("http", "ws");
  url.search = new URLSearchParams({ after, query_id: query.query_id });
  const socket = new WebSocket(url, subprotocols());
  return new Promise((resolve) => {
    let [second, characters, calm] = [0, 0, undefined];
    const end = (reason) => {
      clearTimeout(calm);
      signal.removeEventListener("abort", end);
      socket.onmessage = socket.onclose = socket.onopen = null;
      socket.close();
      resolve(reason);
    };
    signal.addEventListener("abort", end);
    socket.onopen = () => (calm = setTimeout(view.say, CALM_MS, ""));
    socket.onclose = () => end("Not live: the connection was lost. Trying again.");
    socket.onmessage = ({ data }) => {
      if (performance.now() - second > 1000) [second, characters] = [performance.now(), 0];
      characters += data.length;
      if (characters > MAX_CHARACTERS_PER_SECOND) return end(FLOOD);
      const frame = parseExactly(data);
      // A flood can outrun the server's history before the socket opens.
      if (frame.code === "cursor_expired") return end(FLOOD);
      if (frame.code === "not_ready") return end(MOVING);
      if (frame.type === "error") return end(`Not live: ${frame.message}`);
      if (!frame.changes.length) return;
      sample.apply(frame.changes);
      view.changed(frame.changes);
      if (sample.partial && sample.standing < MAX_ROWS / 2) end(""); // Read some more rows.
    };
  });
}

/** Tell `view` what is `loaded` and `changed`, and what to `say`, until `signal` aborts. */
export async function follow(query, sample, view, signal) {
  while (!signal.aborted) {
    const path = `${queryPath(query.name)}/results?limit=${MAX_ROWS}`;
    const started = performance.now();
    let reason, spent;
    try {
      const result = await call("GET", path, { signal, parse: parseExactly });
      if (signal.aborted) return;
      spent = performance.now() - started;
      sample.load(result);
      view.loaded();
      reason = await listen(query, result.seq, sample, view, signal);
    } catch (error) {
      spent = performance.now() - started;
      reason = `Not live: ${error.message}`;
    }
    if (!signal.aborted) view.say(reason);
    await rest(REST_MS, spent);
  }
}
