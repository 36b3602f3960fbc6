// The part of a result that the page holds: a bounded number of rows, and those that just left.

export const MAX_ROWS = 200;
const LINGER_MS = 4000;

export const keyOf = (row) => JSON.stringify(row);

export class Sample {
  /** By key, oldest first: `{row, copies, state, at}`. A row with no copies has left. */
  entries = new Map();
  /** Whether the result may have rows that are not here. */
  partial = false;
  loaded = false;
  /** The key of a row that is never dropped to make room. */
  pinned = null;

  get standing() {
    return [...this.entries.values()].reduce((sum, entry) => sum + entry.copies, 0);
  }

  /** Start again from an answer of `/results`. */
  load({ rows, truncated }) {
    const fresh = Map.groupBy(rows, keyOf);
    for (const [key, { row, copies }] of [...this.entries]) {
      if (fresh.has(key) || !copies) continue;
      // A row that a truncated answer lacks may well still hold.
      if (truncated) this.entries.delete(key);
      else this.#change({ row, diff: -copies });
    }
    const state = this.loaded && !this.partial && !truncated ? "new" : "held";
    for (const [key, same] of fresh) {
      this.#change(
        { row: same[0], diff: same.length - (this.entries.get(key)?.copies ?? 0) },
        state,
      );
    }
    this.partial = truncated;
    this.loaded = true;
    this.#trim();
  }

  apply(changes) {
    for (const change of changes) this.#change(change, "new");
    this.#trim();
  }

  /** Let go of the rows that have been shown as gone for long enough. */
  forget() {
    for (const [key, { copies, at }] of this.entries) {
      if (!copies && key !== this.pinned && performance.now() - at > LINGER_MS)
        this.entries.delete(key);
    }
  }

  #change({ row, diff, expired }, arrival) {
    const key = keyOf(row);
    const entry = this.entries.get(key) ?? { row, copies: 0 };
    const before = entry.copies;
    entry.copies = Math.max(0, before + diff);
    if (Boolean(before) === Boolean(entry.copies)) return;
    entry.state = entry.copies ? arrival : expired ? "expired" : "left";
    entry.at = performance.now();
    this.entries.set(key, entry);
  }

  #trim() {
    const spare = [...this.entries].filter(([key]) => key !== this.pinned);
    spare.sort(([, one], [, other]) => Boolean(one.copies) - Boolean(other.copies));
    for (const [key, { copies }] of spare.slice(0, Math.max(0, this.entries.size - MAX_ROWS))) {
      this.entries.delete(key);
      this.partial ||= copies > 0;
    }
  }
}
