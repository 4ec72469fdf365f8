// The convergence curves.

const PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f6bd1", "#8a8a8a"];
const DASHES = ["none", "7 4", "2 3"];
const PLOT = { left: 84, right: 975, top: 12, bottom: 335 };

// Maps `values` onto the pixels `from`..`to`. On a log scale, 0 is drawn at the low end.
function makeScale(values, logarithmic, from, to) {
  const places = logarithmic ? values.filter((v) => v > 0).map(Math.log10) : values;
  let low = places.reduce((a, b) => Math.min(a, b));
  let high = places.reduce((a, b) => Math.max(a, b));
  if (high - low <= 1e-9 * Math.abs(high)) [low, high] = [low - 0.5, high + 0.5];
  let step = Math.ceil((high - low) / 9);
  if (!logarithmic) {
    const unit = 10 ** Math.floor(Math.log10((high - low) / 6));
    step = unit * [1, 2, 5, 10].find((factor) => (high - low) / (unit * factor) <= 6.01);
  }
  const [first, last] = [Math.floor(low / step), Math.ceil(high / step)];
  const pixel = (place) => from + ((to - from) * (place / step - first)) / (last - first);
  const power = (place) => (place >= 0 && place < 7 ? figure(10 ** place) : `1e${place}`);
  const ticks = Array.from({ length: last - first + 1 }, (_, k) => (first + k) * step + 0);
  return {
    at: (value) => (!logarithmic ? pixel(value) : value > 0 ? pixel(Math.log10(value)) : from),
    ticks: ticks.map((place) => [pixel(place), logarithmic ? power(place) : figure(place, 8)]),
  };
}

function drawChart(runs, hidden) {
  const [metric, axis, game] = ["metric", "axis", "game"].map((id) => byId(id).value);
  const lines = runs
    .filter((run) => !game || run.result.game === game)
    .map((run, k) => ({
      run,
      colour: PALETTE[k % PALETTE.length],
      dash: DASHES[Math.floor(k / PALETTE.length) % DASHES.length],
      points: run.curve.filter((point) => metric in point && point[axis] > 0),
    }))
    .filter((line) => line.points.length);
  const toggle = (run) => {
    if (!hidden.delete(run)) hidden.add(run);
    drawChart(runs, hidden);
  };
  show("legend", runs.length < 2 ? [] : lines.map(({ run, colour }) =>
    html("button", { "aria-pressed": String(!hidden.has(run)), onclick: () => toggle(run) },
      swatch(colour), run.name)));

  const shown = lines.filter((line) => !hidden.has(line.run));
  const marks = shown.flatMap((line) => line.points.map((point) => ({ line, point })));
  show("readout", marks.length ? "Point at a curve to read it." : "No points to show.");
  byId("chart").onpointermove = null;
  if (!marks.length) return show("chart");

  const heights = marks.map((mark) => mark.point[metric]);
  const logarithmic = /exploitability|bound|loss/.test(metric)
    && heights.every((v) => v >= 0) && heights.some((v) => v > 0);
  if (logarithmic && heights.includes(0)) byId("readout").append(" Zeros lie on the bottom edge.");
  const x = makeScale(marks.map((mark) => mark.point[axis]), true, PLOT.left, PLOT.right);
  const y = makeScale(heights, logarithmic, PLOT.bottom, PLOT.top);
  const place = (point) => [x.at(point[axis]), y.at(point[metric])];
  const dot = ({ line, point }, r) =>
    svg("circle", { cx: place(point)[0], cy: place(point)[1], r, fill: line.colour });
  const cursor = svg("g");
  show("chart",
    x.ticks.map(([at, text]) => [
      svg("line", { x1: at, x2: at, y1: PLOT.top, y2: PLOT.bottom }),
      svg("text", { x: at, y: PLOT.bottom + 18, "text-anchor": "middle" }, text),
    ]),
    y.ticks.map(([at, text]) => [
      svg("line", { x1: PLOT.left, x2: PLOT.right, y1: at, y2: at }),
      svg("text", { x: PLOT.left - 8, y: at + 4, "text-anchor": "end" }, text),
    ]),
    svg("text", { x: (PLOT.left + PLOT.right) / 2, y: 374, "text-anchor": "middle" }, axis),
    svg("text", { transform: "translate(12 175) rotate(-90)", "text-anchor": "middle" }, metric),
    shown.map((line) => [
      svg("polyline", {
        points: line.points.map(place).join(" "), stroke: line.colour, "stroke-dasharray": line.dash,
      }),
      dot({ line, point: line.points.at(-1) }, 2.5),
    ]),
    cursor);

  byId("chart").onpointermove = (event) => {
    const screen = new DOMPoint(event.clientX, event.clientY);
    const pointer = screen.matrixTransform(byId("chart").getScreenCTM().inverse());
    const distance = ({ point }) => Math.hypot(place(point)[0] - pointer.x, place(point)[1] - pointer.y);
    const mark = marks.reduce((a, b) => (distance(a) <= distance(b) ? a : b));
    const { iteration, seconds, [metric]: height } = mark.point;
    cursor.replaceChildren(dot(mark, 4.5));
    show("readout", `${mark.line.run.name}: ${metric} ${figure(height, 6)} at iteration `
      + `${figure(iteration)}, after ${figure(seconds, 3)} s`);
  };
}

function setUpChart(runs) {
  const keys = new Set(runs.flatMap((run) => run.curve.flatMap(Object.keys)));
  const metrics = [...keys].filter((key) => key !== "iteration" && key !== "seconds");
  const games = [...new Set(runs.map((run) => run.result.game).filter(Boolean))];
  const option = (value) => html("option", { value }, value);
  show("metric", metrics.map(option));
  if (keys.has("exploitability")) byId("metric").value = "exploitability";
  show("game", html("option", { value: "" }, "all games"), games.map(option));
  if (games.length > 1 && runs.length > PALETTE.length && runs.length > games.length) {
    byId("game").value = games[0];
  }
  byId("game-choice").hidden = games.length < 2;
  const hidden = new Set();
  for (const id of ["metric", "axis", "game"]) byId(id).onchange = () => drawChart(runs, hidden);
  drawChart(runs, hidden);
}
