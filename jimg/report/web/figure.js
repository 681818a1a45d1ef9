// A plot as a figure for paper: of one size on any screen, with colour bars, and with no pointer's marks.
import { element, PanelView } from "./panel.js";

// In CSS pixels. At a column's width, letters of 15 pixels come out at 7 points.
const [SHEET_WIDTH, TITLE_HEIGHT, BAR_HEIGHT] = [1060, 34, 70];

/** Draws the plot's panels, or the `only` one, out of sight. `ratio` is the pixels to a CSS pixel. */
export function drawSheet(plot, ratio, only = null) {
  const shown = plot.arranged.filter((_, k) => only === null || k === only);
  const widths = only === null ? (plot.spec.widths ?? shown.map(() => 1)) : [1];
  const narrow = only !== null && plot.views[only].box.clientWidth < plot.form.clientWidth / 3;
  const unit = (narrow ? SHEET_WIDTH / 2 : SHEET_WIDTH) / widths.reduce((sum, width) => sum + width);
  const sheet = element("div", "sheet", plot.form);
  sheet.style.gridTemplateColumns = widths.map((width) => `${Math.floor(width * unit)}px`).join(" ");
  const views = shown.map(({ panel, like, repeated }, k) => {
    const width = Math.floor(widths[k % widths.length] * unit);
    const row = shown.slice(k - (k % widths.length)).slice(0, widths.length);
    const bars = row.some((one) => one.panel.rasters.length) ? BAR_HEIGHT : 0;
    const view = new PanelView(plot, sheet, { width, height: plot.spec.height, bars, ratio });
    view.draw(panel, like, repeated && only === null);
    return view;
  });
  const remove = () => {
    for (const view of views) Plotly.purge(view.axes);
    sheet.remove();
  };
  return { sheet, views, remove };
}

export async function savePicture(plot, only = null) {
  const ratio = 3;
  const { sheet, views, remove } = drawSheet(plot, ratio, only);
  const { x, y, width, height } = sheet.getBoundingClientRect();
  const size = { width: ratio * width, height: ratio * (height + TITLE_HEIGHT) };
  const context = Object.assign(document.createElement("canvas"), size).getContext("2d");
  const write = (text, pixels, ...place) => {
    Object.assign(context, { fillStyle: "#000", font: `600 ${pixels}px system-ui, sans-serif` });
    context.fillText(text, ...place);
  };
  context.fillStyle = "#fff";
  context.fillRect(0, 0, size.width, size.height);
  context.scale(ratio, ratio);
  const heading = plot.form.parentElement.querySelector("h2").textContent;
  const place = only === null || only >= plot.spec.panels.length ? plot.place : "";
  const title = [...new Set([document.title, heading, place])].filter(Boolean).join(" · ");
  context.textAlign = "center";
  write(title, 19, width / 2, TITLE_HEIGHT - 8, width - 20);
  context.textAlign = "left";
  context.translate(-x, TITLE_HEIGHT - y);
  const places = views.map(({ canvas, box }) => [canvas, box].map((part) => part.getBoundingClientRect()));
  for (const [k, view] of views.entries()) {
    const src = await Plotly.toImage(view.axes, { format: "svg", width: null, height: null });
    const [axes, [inner, outer]] = [Object.assign(new Image(), { src }), places[k]];
    await axes.decode();
    context.drawImage(view.canvas, inner.x, inner.y, inner.width, inner.height);
    context.drawImage(axes, outer.x, outer.y, outer.width, outer.height);
    write(view.panel.title, 15, inner.x, inner.y - 8, inner.width);
  }
  remove();
  context.canvas.toBlob((picture) => download(picture, `${heading}.png`));
}

export function download(blob, name) {
  Object.assign(document.createElement("a"), { href: URL.createObjectURL(blob), download: name }).click();
}
