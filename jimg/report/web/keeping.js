// Keeps a page's picks in the browser, so that they survive a reload.

const PICKS_KEY = document.querySelector("meta[name=picks]").content;

export function keepPicks(editors) {
  let [notebook, unkept] = [null, null];
  const restore = (text) => {
    for (const [k, changes] of JSON.parse(text ?? "[]").entries()) editors[k].restore(changes);
  };
  const keep = () => {
    unkept = JSON.stringify(editors.map((editor) => editor.changes));
    try {
      localStorage.setItem(PICKS_KEY, unkept);
      unkept = null;
    } catch {
      notebook?.postMessage(unkept);
    }
  };
  for (const editor of editors) editor.onchange = keep;
  try {
    restore(localStorage.getItem(PICKS_KEY));
  } catch {
    // A notebook's sandbox has no storage, and is lent some: see viewing/page.py.
    addEventListener("message", ({ source, data, ports }) => {
      if (source !== parent || !ports.length) return;
      [notebook] = ports;
      notebook.onmessage = (kept) => {
        if (kept.data === unkept) unkept = null;
      };
      restore(data);
    });
  }
  // The same page in another tab.
  addEventListener("storage", ({ key, newValue }) => key === PICKS_KEY && restore(newValue));
  addEventListener("beforeunload", (event) => {
    if (unkept && editors.some((editor) => editor.unsaved)) event.preventDefault();
  });
}
