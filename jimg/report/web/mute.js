// The two edges of a mute of extended gathers.
import { brief, carried, extent, numbers, through } from "./arrays.js";
import { account, dealt, parseTable } from "./tables.js";

const SIDES = ["min_lag", "max_lag"];
const EDGES = ["#ff8c00", "#00a2ff"];

export class MutePicks {
  constructor({ frames }) {
    this.frames = frames;
    this.picks = frames.map(() => []);
    this.raster = frames[0].panels.find((panel) => panel.role === "picks").rasters[0];
  }

  /** The left and the right edge at a frame, as functions of depth; null for one with no picks at all. */
  edges(k) {
    const [left, right] = EDGES.map((_, series) => {
      const own = this.picks.map((picks) => picks.filter((pick) => pick.series === series));
      const functions = own.map((picks) => picks.length && through(picks));
      return carried(this.frames, functions, this.frames[k]);
    });
    // Where they cross, nothing is kept.
    return [left, left && right ? (depth) => Math.max(left(depth), right(depth)) : right];
  }

  marks(k) {
    const [depths, sides] = [numbers(this.raster.down), extent(numbers(this.raster.across))];
    return this.edges(k).flatMap((edge, series) => {
      if (!edge) return [];
      const points = Array.from(depths, (y) => ({ x: edge(y), y }));
      const outside = [depths.at(-1), depths[0]].map((y) => ({ x: sides[series], y }));
      const own = this.picks[k].filter((pick) => pick.series === series);
      return [
        { points: [...points, ...outside], fill: `${EDGES[series]}44` },
        { points, line: EDGES[series], dashed: !own.length },
        { points: own, dots: EDGES[series] },
      ];
    });
  }

  read(text) {
    const { rows } = parseTable(text, ["x", "depth"], SIDES);
    const { kept, lost, moved } = dealt(rows, this.frames, "depth", numbers(this.raster.down));
    const picksOf = (row) =>
      SIDES.flatMap((side, series) => (side in row ? [{ x: row[side], y: row.depth, series }] : []));
    return {
      picks: kept.map((some) => some.flatMap(picksOf)),
      said: [...account(rows.length, lost), ...moved],
    };
  }

  /** Both edges at every picked depth, since a row holds both. */
  table() {
    const depths = [...new Set(this.picks.flat().map(({ y }) => brief(y)))].sort((a, b) => a - b);
    const rows = this.frames.flatMap(({ at }, k) => {
      const edges = this.edges(k).filter(Boolean);
      return this.picks[k].length
        ? depths.map((y) => [brief(at), y, ...edges.map((edge) => brief(edge(y)))])
        : [];
    });
    const drawn = this.edges(0);
    return [[["x", "depth", ...SIDES.filter((_, series) => drawn[series])].join()], rows];
  }
}
