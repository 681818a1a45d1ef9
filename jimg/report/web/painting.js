// Samples and picks on a canvas behind Plotly's axes. Its own heatmaps take a second to follow a slider.
import { extent, locate, numbers } from "./arrays.js";

export const COLOURS = {
  grey: "fff 000",
  "grey, reversed": "000 fff",
  "red-blue": "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f",
  turbo: "30123b 4559cb 3e9bfe 19d5cd 46f884 a4fc3c e1dd37 fea431 f05b12 c32503 7a0403",
  viridis: "440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725",
  magma: "000004 140e36 3b0f70 641a80 8c2981 b73779 de4968 f7705c fe9f6d fecf92 fcfdbf",
};
const palettes = {};
const LEAST_WIGGLE_GAP = 6;

export function colourScale(name) {
  return COLOURS[name].split(" ").map((colour, k, all) => [k / (all.length - 1), `#${colour}`]);
}

function palette(name) {
  if (!palettes[name]) {
    const strip = Object.assign(document.createElement("canvas"), { width: 256, height: 1 }).getContext("2d");
    const gradient = strip.createLinearGradient(0, 0, 256, 0);
    for (const stop of colourScale(name)) gradient.addColorStop(...stop);
    strip.fillStyle = gradient;
    strip.fillRect(0, 0, 256, 1);
    palettes[name] = new Uint32Array(strip.getImageData(0, 0, 256, 1).data.buffer);
  }
  return palettes[name];
}

/** For each pixel along an axis, its index among the positions; NaN beyond them. */
function indices(at, [first, last], pixels) {
  const [low, high] = extent(at);
  return Float64Array.from({ length: pixels }, (_, pixel) => {
    const value = first + ((pixel + 0.5) / pixels) * (last - first);
    return value < low || value > high ? Number.NaN : locate(at, value);
  });
}

/** `view` has the ranges x, from the left, and y, from the top, and the `ratio` of its pixels to CSS pixels. */
export function paintRaster(context, view, raster, values, [low, high], colours, opacity = 1) {
  const { width, height } = context.canvas;
  const size = numbers(raster.down).length;
  const columns = indices(numbers(raster.across), view.x, width);
  const rows = indices(numbers(raster.down), view.y, height);
  const picture = new ImageData(width, height);
  const [pixels, table, scale] = [new Uint32Array(picture.data.buffer), palette(colours), 256 / (high - low)];
  for (let j = 0; j < height; j++) {
    if (Number.isNaN(rows[j])) continue;
    const above = Math.floor(rows[j]);
    const below = Math.ceil(rows[j]);
    for (let i = 0; i < width; i++) {
      if (Number.isNaN(columns[i])) continue;
      const column = Math.floor(columns[i]);
      const [left, right, share] = [column * size, Math.ceil(columns[i]) * size, columns[i] - column];
      const upper = values[left + above] + share * (values[right + above] - values[left + above]);
      const lower = values[left + below] + share * (values[right + below] - values[left + below]);
      let value = upper + (rows[j] - above) * (lower - upper);
      if (Number.isNaN(value)) value = values[Math.round(columns[i]) * size + Math.round(rows[j])];
      if (Number.isNaN(value)) continue;
      pixels[j * width + i] = table[Math.max(0, Math.min(255, (value - low) * scale)) | 0];
    }
  }
  const sheet = Object.assign(document.createElement("canvas"), { width, height });
  sheet.getContext("2d").putImageData(picture, 0, 0);
  context.globalAlpha = opacity;
  context.drawImage(sheet, 0, 0);
  context.globalAlpha = 1;
}

function toPixels({ width, height }, view) {
  return [
    (x) => ((x - view.x[0]) / (view.x[1] - view.x[0])) * width,
    (y) => ((y - view.y[0]) / (view.y[1] - view.y[0])) * height,
  ];
}

/** Variable-area wiggles, of as many of the traces in view as fit. Returns their stride. */
export function paintWiggles(context, view, raster, values, clip) {
  const [across, down] = [numbers(raster.across), numbers(raster.down)];
  const [toX, toY] = toPixels(context.canvas, view);
  const [first, last] = view.x.map((x) => Math.round(locate(across, x)));
  const [top, bottom] = view.y.map((y) => locate(down, y)).sort((a, b) => a - b);
  const gap =
    last > first ? (toX(across[last]) - toX(across[first])) / (last - first) : context.canvas.width / 4;
  const stride = Math.ceil((LEAST_WIGGLE_GAP * view.ratio) / gap);
  context.fillStyle = context.strokeStyle = "#000";
  context.lineWidth = 0.6 * view.ratio;
  for (let i = first - (first % stride); i <= last; i += stride) {
    const [centre, path] = [toX(across[i]), new Path2D()];
    path.moveTo(centre, toY(down[Math.floor(top)]));
    for (let j = Math.floor(top); j <= Math.ceil(bottom); j++) {
      const swing = Math.max(-1.5, Math.min(1.5, (values[i * down.length + j] || 0) / clip));
      path.lineTo(centre + swing * gap * stride, toY(down[j]));
    }
    path.lineTo(centre, toY(down[Math.ceil(bottom)]));
    context.stroke(path);
    context.save();
    context.beginPath();
    context.rect(centre, 0, context.canvas.width, context.canvas.height);
    context.clip();
    context.fill(path);
    context.restore();
  }
  return stride;
}

/** A mark has points {x, y}, and is a `line`, a `fill` or `dots` of that colour. */
export function paintMark(context, view, { points, line, fill, dots, radius = 5, dashed }) {
  const [toX, toY] = toPixels(context.canvas, view);
  const path = new Path2D();
  for (const { x, y } of points) {
    if (dots) {
      path.moveTo(toX(x) + radius * view.ratio, toY(y));
      path.arc(toX(x), toY(y), radius * view.ratio, 0, 2 * Math.PI);
    } else path.lineTo(toX(x), toY(y));
  }
  context.setLineDash(dashed ? [6 * view.ratio, 4 * view.ratio] : []);
  context.lineWidth = (dots ? radius / 4 : 2) * view.ratio;
  context.fillStyle = fill ?? dots ?? "transparent";
  context.strokeStyle = line ?? (dots ? "#000" : "transparent");
  context.fill(path);
  context.stroke(path);
  context.setLineDash([]);
}
