// Show the view that the address names, and keep its figures current.

import { chosenGraph } from "./api.js";
import { refreshStaleCluster, showCluster } from "./cluster.js";
import { badge, byId, show } from "./dom.js";
import { edit, forgetAnswers, startEditor } from "./editor.js";
import { startPicker } from "./graphs.js";
import { clearOverview, markCurrentView, queryLink, showOverview } from "./overview.js";
import { showProblems } from "./problems.js";
import { showQuery, startQueryView } from "./query.js";
import { read, repeat } from "./readings.js";
import { closeResult } from "./result.js";
import { clearSources, showSources } from "./sources.js";
import "./theme.js";

const CONNECTION = {
  unauthorized: "needs a token",
  not_ready: "starting",
  unknown_graph: "no such graph",
  broker_unreachable: "no broker",
};
const VIEWS = ["#/new", "#/sources", "#/cluster"];

let reading = null;
let [asked, answered] = [0, 0];
let view = null;

function showTrouble(error) {
  badge(byId("connection"), CONNECTION[error.code] ?? "reconnecting", "warn");
  show(byId("trouble"), error.code !== "unauthorized" && `Not up to date: ${error.message}.`);
}

function render() {
  byId("cluster").hidden = location.hash !== "#/cluster"; // It does not wait for a poll.
  if (!reading) return markCurrentView();
  const { status, queries } = reading;
  const prefix = queryLink("");
  if (!VIEWS.includes(location.hash) && !location.hash.startsWith(prefix)) {
    const [first] = queries.keys();
    history.replaceState(null, "", first ? queryLink(first) : "#/new");
  }
  const isNewView = view !== location.hash;
  view = location.hash;
  if (isNewView) closeResult();
  const name = view.startsWith(prefix) ? view.slice(prefix.length) : null;
  byId("editor").hidden = view !== "#/new";
  byId("sources").hidden = view !== "#/sources";
  showQuery(queries.get(name));
  showProblems(status.problems, queries.get(name));
  show(byId("missing"), name !== null && !queries.has(name) && `No query is named ${name}.`);
  showSources(status).catch(showTrouble);
  markCurrentView();
}

async function refresh() {
  const [number, graph] = [++asked, chosenGraph()];
  try {
    const fresh = await read();
    if (number < answered) return; // A later poll, or a change of graph, has overtaken this poll.
    [reading, answered] = [fresh, number];
  } catch (error) {
    if (graph === chosenGraph()) showTrouble(error);
    return;
  }
  badge(byId("connection"), "live", "good");
  show(byId("trouble"));
  showOverview(reading);
  showCluster(reading.status);
  render();
}

/** Nothing of the last graph may stay: its Drop button would now act on this one. */
function switchGraph() {
  [reading, view, answered] = [null, null, ++asked];
  byId("confirm").close();
  showQuery(undefined);
  showProblems();
  closeResult();
  forgetAnswers();
  clearOverview();
  clearSources();
  byId("editor").hidden = byId("sources").hidden = true;
  show(byId("missing"));
  show(byId("trouble"));
  badge(byId("connection"), "connecting");
  render();
  refresh();
}

/** Open a view and put the focus in it, so that the keyboard need not cross the side bar. */
function enter() {
  render();
  (view === "#/new" ? byId("text") : document.querySelector("main")).focus();
}

async function go(link) {
  await refresh();
  history.pushState(null, "", link || "#/");
  enter();
}

byId("rounding").hidden = "rawJSON" in JSON;
startEditor(async (name) => {
  await go(queryLink(name));
  edit();
});
startQueryView(go);
startPicker(switchGraph);
window.onhashchange = enter;
byId("sign-in").onclose = refresh;
repeat(refresh);
repeat(refreshStaleCluster);
