"""Reading the report and the explorer in a browser."""

from torchcfr.experiment.folders import write_record

DESKTOP, PHONE = {"width": 1280, "height": 900}, {"width": 390, "height": 844}

# The page draws after the event that changes its URL, and says meanwhile that it is busy.
SETTLE = """async () => {
  do await new Promise((wake) => setTimeout(wake, 5));
  while (window.drawn !== location.href || document.querySelector("[aria-busy]"));
}"""
WATCH = """window.drawn = location.href;
addEventListener("hashchange", () => { window.drawn = location.href; });"""


def keep(folder, solution, **result):
    """Make `folder` that of a run."""
    solution.save(folder / "solution.npz")
    write_record(folder / "result.json", {"game": solution.game.name, "algo": "cfr", **result})
    return folder


class Reader:
    """A Playwright page whose steps return when their result is drawn."""

    def __init__(self, page):
        self.page, self.home, self.problems = page, "", []
        page.set_default_timeout(30_000)
        page.set_viewport_size(DESKTOP)
        page.add_init_script(WATCH)
        page.on("pageerror", lambda error: self.problems.append(error))
        page.on("console", lambda m: "status of 400" in m.text or self.problems.append(m.text))
        page.on("request", lambda r: r.url.startswith(self.home) or self.problems.append(r.url))

    def reset(self):
        self.page.goto("about:blank")
        self.page.set_viewport_size(DESKTOP)
        self.page.emulate_media(color_scheme="light")
        problems, self.problems = self.problems, []
        return problems

    def open(self, url):
        self.home = url.partition("#")[0].removesuffix("report.html")
        return self._after(self.page.goto(url))

    def go(self, fragment):
        return self._after(self.page.evaluate("(to) => { location.hash = to; }", fragment))

    def click(self, selector):
        return self._after(self.page.click(selector))

    def tap(self, selector):
        return self._after(self.page.tap(selector))

    def press(self, key):
        return self._after(self.page.keyboard.press(key))

    def fill(self, selector, text):
        return self._after(self.page.fill(selector, text))

    def select(self, selector, value):
        return self._after(self.page.select_option(selector, value))

    def back(self):
        return self._after(self.page.go_back())

    def reload(self):
        return self._after(self.page.reload())

    def text(self, selector):
        return self.page.inner_text(selector)

    def texts(self, selector):
        return self.page.locator(selector).all_text_contents()

    def _after(self, _):
        self.page.evaluate(SETTLE)
        return self
