// The convergence curves. They are drawn in pixels, so their text is as large on a phone.

import { byId, html, option, show, svg } from "./dom.js";
import { figure } from "./format.js";
import { labelOf, sample, stroke } from "./runs.js";
import { makeScale } from "./scale.js";

const AXES = ["episodes", "iteration", "seconds"];
const CURRENT = "current_exploitability";
const MOST_CURVES = 10; // over several games

const unwanted = new Set();

// Beside the exploitability of a run's answer goes that of its current strategy, in a thin line.
function curvesOf(run, metric, axis) {
  return (metric === "exploitability" ? [metric, CURRENT] : [metric])
    .map((key) => ({
      run,
      key,
      thin: key !== metric,
      points: run.curve.filter((point) => Number.isFinite(point[key]) && point[axis] > 0),
    }))
    .filter((curve) => curve.points.length);
}

function drawLegend(runs, shown) {
  const button = (run) => {
    const id = `legend-${runs.indexOf(run)}`;
    const onclick = () => {
      if (!unwanted.delete(run)) unwanted.add(run);
      drawChart(runs);
      byId(id).focus();
    };
    return html(
      "button",
      { id, "aria-pressed": String(!unwanted.has(run)), onclick },
      sample(run),
      run.name,
    );
  };
  show("legend", runs.length > 1 && [...new Set(shown.map((curve) => curve.run))].map(button));
}

function drawAxes(x, y, box, titles) {
  const centred = (properties, text) =>
    svg("text", { ...properties, "text-anchor": "middle" }, text);
  return [
    x.ticks.map(([at, text]) => [
      svg("line", { x1: at, x2: at, y1: box.top, y2: box.bottom }),
      centred({ x: at, y: box.bottom + 18 }, text),
    ]),
    y.ticks.map(([at, text]) => [
      svg("line", { x1: box.left, x2: box.right, y1: at, y2: at }),
      svg("text", { x: box.left - 6, y: at + 4, "text-anchor": "end" }, text),
    ]),
    centred({ x: (box.left + box.right) / 2, y: box.bottom + 36 }, labelOf(titles.axis)),
    svg("text", { x: 0, y: 12 }, labelOf(titles.metric)),
  ];
}

function drawChart(runs) {
  const [metric, axis, game] = ["metric", "axis", "game"].map((id) => byId(id).value);
  const all = runs
    .filter((run) => !game || run.result.game === game)
    .flatMap((run) => curvesOf(run, metric, axis));
  drawLegend(runs, all);
  const curves = all.filter((curve) => !unwanted.has(curve.run));
  const marks = curves.flatMap((curve) =>
    curve.points.map((point) => ({ curve, point, height: point[curve.key] })),
  );
  const chart = byId("chart");
  const heights = marks.map((mark) => mark.height);
  const logarithmic =
    /exploitability|nash_conv|bound|loss/.test(metric) &&
    heights.every((height) => height >= 0) &&
    heights.some((height) => height > 0);
  show(
    "readout",
    marks.length ? "Point at a curve to read it." : "No points to show.",
    curves.some((curve) => curve.thin) && " A thin line is the current strategy's.",
    logarithmic && heights.includes(0) && " Zeros lie on the bottom edge.",
  );
  chart.onpointermove = chart.onpointerdown = null;
  if (!marks.length) return show("chart");

  const width = chart.parentElement.clientWidth;
  const box = { top: 28, bottom: width < 600 ? 250 : 340, right: width - 22 };
  const y = makeScale(heights, logarithmic, box.bottom, box.top, 36);
  box.left = 10 + 7.5 * Math.max(...y.ticks.map(([, text]) => text.length));
  const x = makeScale(
    marks.map((mark) => mark.point[axis]),
    true,
    box.left,
    box.right,
    52,
  );
  const place = ({ key }, point) => [x.at(point[axis]), y.at(point[key])];
  const dot = (curve, point, r) => {
    const [cx, cy] = place(curve, point);
    return svg("circle", { cx, cy, r, fill: curve.run.colour });
  };
  const line = (curve) => [
    svg("polyline", {
      points: curve.points.map((point) => place(curve, point)).join(" "),
      ...stroke(curve.run, curve.thin ? 0.8 : 2),
    }),
    dot(curve, curve.points.at(-1), curve.thin ? 1.5 : 3),
  ];
  const cursor = svg("g");
  chart.setAttribute("viewBox", `0 0 ${width} ${box.bottom + 42}`);
  show("chart", drawAxes(x, y, box, { axis, metric }), curves.map(line), cursor);

  chart.onpointermove = chart.onpointerdown = ({ clientX, clientY }) => {
    const pointer = new DOMPoint(clientX, clientY).matrixTransform(chart.getScreenCTM().inverse());
    const distance = ({ curve, point }) => {
      const [across, down] = place(curve, point);
      return Math.hypot(across - pointer.x, down - pointer.y);
    };
    const { curve, point, height } = marks.reduce((a, b) => (distance(a) <= distance(b) ? a : b));
    cursor.replaceChildren(dot(curve, point, 5));
    show(
      "readout",
      runs.length > 1 && `${curve.run.name}: `,
      `${labelOf(curve.key)} ${figure(height, 6)} at iteration ${figure(point.iteration)}, after `,
      "episodes" in point && `${figure(point.episodes)} episodes and `,
      `${figure(point.seconds, 3)} s`,
    );
  };
}

// A chart of one game shows that of the chosen run.
export function chartGameOf(runs, { result, curve }) {
  if (!byId("game").value || !curve.length || !result.game) return;
  byId("game").value = result.game;
  drawChart(runs);
}

export function setUpChart(runs) {
  const plotted = runs.filter((run) => run.curve.length);
  const keys = new Set(plotted.flatMap((run) => run.curve.flatMap(Object.keys)));
  const games = [...new Set(plotted.map((run) => run.result.game).filter(Boolean))];
  const labelled = (key) => option(key, labelOf(key));
  byId("convergence").hidden = !plotted.length;
  show("metric", [...keys].filter((key) => !AXES.includes(key)).map(labelled));
  show("axis", AXES.filter((key) => keys.has(key)).map(labelled));
  show(
    "game",
    option("", "all games"),
    games.map((game) => option(game)),
  );
  if (keys.has("exploitability")) byId("metric").value = "exploitability";
  // Sampling methods are compared by episodes, which the others lack.
  if (!plotted.every((run) => "episodes" in run.curve[0])) byId("axis").value = "iteration";
  if (games.length > 1 && runs.length > Math.max(MOST_CURVES, games.length))
    byId("game").value = games[0];
  byId("game-choice").hidden = games.length < 2;
  for (const id of ["metric", "axis", "game"]) byId(id).onchange = () => drawChart(runs);
  addEventListener("resize", () => drawChart(runs));
  drawChart(runs);
}
