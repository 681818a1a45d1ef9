// First-arrival picks: at most one on each trace.
import { brief, numbers } from "./arrays.js";
import { account, parseTable } from "./tables.js";

const PLACES = ["source_x", "source_y", "receiver_x", "receiver_y"];

export class ArrivalPicks {
  /** Dragging picks every trace on its way, rather than moving one pick. */
  sweeps = true;

  constructor({ frames, editor }) {
    this.editor = editor;
    const [times, shots] = [numbers(editor.times), frames.map(({ data }) => numbers(data.rows))];
    const shown = new Set(shots.flatMap((rows) => [...rows]));
    // The shots that the page left out keep their picks, as if on one more frame.
    this.rows = [...shots, [...times.keys()].filter((row) => !shown.has(row))];
    this.picks = this.byFrame(times);
  }

  byFrame(times) {
    return this.rows.map((rows) =>
      Array.from(rows, (row, k) => ({ x: k + 1, y: times[row] })).filter(({ y }) => y > 0),
    );
  }

  marks(k) {
    return [{ points: this.picks[k], dots: "#19e04b", radius: 3.2 }];
  }

  /** Each trace's source and receiver, in world coordinates. */
  places() {
    const ends = [this.editor.source, this.editor.receiver].map((end) =>
      [end.index, end.east, end.north].map(numbers),
    );
    return Array.from(numbers(this.editor.times), (_, row) =>
      ends.flatMap(([index, east, north]) => [east[index[row]], north[index[row]]]),
    );
  }

  /** A trace with no row has no pick. Traces that share their stations take such rows in turn. */
  read(text) {
    const { rows } = parseTable(text, [...PLACES, "time"]);
    const [first, places] = [numbers(this.editor.times), this.places()];
    const key = (place) => place.map((value) => Math.round(100 * value)).join();
    const waiting = Map.groupBy(places.keys(), (row) => key(places[row]));
    const times = new Float32Array(first.length);
    let [astray, early] = [0, 0];
    for (const row of rows) {
      const trace = waiting.get(key(PLACES.map((name) => row[name])))?.shift();
      if (trace === undefined) astray++;
      else if (row.time <= 0) early++;
      // What differs only by a table's rounding is no edit.
      else times[trace] = Math.abs(row.time - first[trace]) < 6e-6 ? first[trace] : row.time;
    }
    const lost = { "whose stations are no trace's": astray, "at or before time zero": early };
    return { picks: this.byFrame(times), said: account(rows.length, lost) };
  }

  table() {
    const times = [];
    for (const [k, rows] of this.rows.entries()) for (const { x, y } of this.picks[k]) times[rows[x - 1]] = y;
    const rows = this.places().flatMap((place, row) =>
      times[row] > 0 ? [[...place, brief(1000 * times[row], 6)]] : [],
    );
    return [[[...PLACES, "time_ms"].join()], rows];
  }
}
