"""A page in headless Chromium, used as a reader would: with the mouse, at positions on the axes."""

import base64

import numpy as np
from matplotlib.image import imread

_TWO_FRAMES = (
    "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(() => setTimeout(done))))"
)
_GREYS = """canvas => {
  const {data} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const greys = data.filter((_, k) => k % 4 == 1).map((grey, k) => data[4 * k + 3] ? grey : 255);
  return [canvas.width, btoa(Array.from(greys, grey => String.fromCharCode(grey)).join(""))];
}"""


class Tab:
    def __init__(self, page, folder):
        self.page, self.folder, self.faults = page, folder, []
        page.on("console", lambda said: said.type == "error" and self.faults.append(said.text))
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("dialog", lambda dialog: (self.faults.append(f"dialog: {dialog.message}"), dialog.accept()))
        local = ("file:", "data:", "blob:")
        page.on("request", lambda sent: sent.url.startswith(local) or self.faults.append(sent.url))

    def open(self, html):
        """A file, or its bytes."""
        if isinstance(html, bytes):
            (self.folder / "page.html").write_bytes(html)
            html = self.folder / "page.html"
        self.page.goto(html.as_uri())
        self.settle()

    def settle(self):
        self.page.evaluate(_TWO_FRAMES)
        assert not self.faults
        self.page.wait_for_selector("form[aria-busy=true]", state="detached")

    def plot(self, title):
        self.page.locator("nav").get_by_text(title, exact=True).click()
        self.settle()
        return Plot(
            self,
            self.page.locator("section").filter(has=self.page.get_by_role("heading", name=title, exact=True)),
        )


class Plot:
    def __init__(self, tab, section):
        self.tab, self.section, self.mouse = tab, section, tab.page.mouse

    def control(self, name):
        return self.section.locator(f"[name={name}]")

    def set(self, name, value):
        control = self.control(name)
        if isinstance(value, bool):
            control.set_checked(value)
        else:
            control.select_option(value) if isinstance(value, str) else control.fill(str(value))
        self.tab.settle()

    def press(self, name):
        self.control(name).click()
        self.tab.settle()

    def ranges(self, panel):
        """Left and right, top and bottom."""
        axes = self.section.locator(".axes").nth(panel)
        across, upward = axes.evaluate("axes => [axes.layout.xaxis.range, axes.layout.yaxis.range]")
        return across, upward[::-1]

    def pixel(self, panel, point):
        box = self.section.locator("canvas").nth(panel).bounding_box()
        shares = [
            (value - first) / (last - first)
            for value, (first, last) in zip(point, self.ranges(panel), strict=True)
        ]
        return box["x"] + shares[0] * box["width"], box["y"] + shares[1] * box["height"]

    def click(self, panel, point, **how):
        self.mouse.click(*self.pixel(panel, point), **how)
        self.tab.settle()

    def drag(self, panel, start, end, **how):
        start, end = self.pixel(panel, start), self.pixel(panel, end)
        self.mouse.move(*start)
        self.mouse.down(**how)
        self.mouse.move(*end, steps=3)
        self.mouse.up(**how)
        self.tab.settle()

    def read(self, panel, point):
        self.mouse.move(*self.pixel(panel, point))
        return self.control("readout").inner_text()

    def greys(self, panel):
        """The picture, (across, down), from 0 for black to 255."""
        width, text = self.section.locator("canvas").nth(panel).evaluate(_GREYS)
        return np.frombuffer(base64.b64decode(text), np.uint8).reshape(-1, width).T.astype(float)

    def double_click(self, panel, point):
        self.mouse.dblclick(*self.pixel(panel, point))
        self.tab.settle()

    def keys(self, *presses):
        for press in presses:
            self.tab.page.keyboard.press(press)
        self.tab.settle()

    def picture(self, button=None):
        """The saved PNG, (down, across, colour), from 0 to 1."""
        with self.tab.page.expect_download() as download:
            (button or self.control("picture")).click()
        return imread(download.value.path(), "png")[..., :3]

    def load(self, name, answer):
        self.control("load").set_input_files(self.tab.folder / name)
        self.control("status").filter(has_text=answer).wait_for()
        self.tab.settle()
        return self.control("status").inner_text()

    def save(self, name):
        with self.tab.page.expect_download() as download:
            self.section.get_by_role("button", name=f"Save {name}").click()
        assert download.value.suggested_filename == name
        download.value.save_as(self.tab.folder / name)
        return self.tab.folder / name
