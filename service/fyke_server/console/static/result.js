// Fill the table and the witness panel, from a registered query or from a trial.

import { call, graphPath, queryPath } from "./api.js";
import { byId, show } from "./dom.js";
import { follow } from "./follow.js";
import { showRows } from "./rows.js";
import { Sample } from "./sample.js";
import { parseExactly } from "./values.js";
import { clearWitness, noticeChanges, recheck, showWitness } from "./witness.js";

let following = null;

const say = (text) => show(byId("match-note"), text);

export function closeResult() {
  following?.abort();
  clearWitness();
  say("");
  byId("result").hidden = true;
}

function open(columns, seq, witnessPath, bodyOf) {
  closeResult();
  const sample = new Sample();
  const find = (row, signal) =>
    call("POST", witnessPath, { body: bodyOf(row), signal, parse: parseExactly });
  showRows({ columns, seq, sample, choose: (row) => showWitness(row, find) });
  byId("result").hidden = false;
  return sample;
}

export function showLiveResult(query) {
  const sample = open(query.columns, undefined, `${queryPath(query.name)}/witness`, (row) => row);
  following = new AbortController();
  follow(query, sample, { say, loaded: recheck, changed: noticeChanges }, following.signal);
}

export function showTrialResult(definition, { columns, result }) {
  const path = graphPath("console/witness");
  open(columns, result.seq, path, (row) => ({ definition, row })).load(result);
}
