// Choose the graph that the page shows. The choice is the address's `?graph=`.

import { call, chosenGraph, DEFAULT_GRAPH } from "./api.js";
import { byId, html, show } from "./dom.js";
import { queryLink } from "./overview.js";
import { repeat } from "./readings.js";

const picker = byId("graph");
let names = [];

function showPicker() {
  const chosen = chosenGraph();
  // An address may name a graph that is not there, and the picker is then the way out.
  const offered = names.length && !names.includes(chosen) ? [...names, chosen] : names;
  show(picker, ...offered.map((name) => html("option", { value: name }, name)));
  if (picker.value !== chosen) picker.value = chosen;
  byId("graph-choice").hidden = offered.length < 2;
  document.title = chosen === DEFAULT_GRAPH ? "fyke" : `${chosen} · fyke`;
}

async function refresh() {
  // The main poll reports a server that does not answer.
  const answer = await call("GET", "v1/graphs").catch(() => null);
  if (answer) names = answer.graphs.map(({ name }) => name);
  showPicker();
}

/** `onSwitch` is called at each change of graph, also by the browser's Back and Forward. */
export function startPicker(onSwitch) {
  let shown = chosenGraph();
  const notice = () => {
    if (shown === chosenGraph()) return;
    shown = chosenGraph();
    showPicker();
    onSwitch();
  };
  picker.onchange = () => {
    const url = new URL(location);
    if (picker.value === DEFAULT_GRAPH) url.searchParams.delete("graph");
    else url.searchParams.set("graph", picker.value);
    if (url.hash.startsWith(queryLink(""))) url.hash = "#/"; // That query belongs to the old graph.
    history.pushState(null, "", url);
    notice();
  };
  window.onpopstate = notice;
  repeat(refresh);
}
