// The convergence curves. They are drawn in pixels, so their text is as large on a phone.

import { byId, html, option, show, svg } from "./dom.js";
import { figure } from "./format.js";
import { labelOf, sample, stroke } from "./runs.js";
import { makeScale } from "./scale.js";

const AXES = ["episodes", "iteration", "seconds", "products", "nodes"];
const CURRENT = "current_exploitability";
const MOST_PANELS = 12; // at first
const LEAST_WIDTH = 380; // of a panel beside others

const unwanted = new Set(); // methods

const sum = (values) => values.reduce((a, b) => a + b, 0);

function groupsOf(items, keyOf) {
  const groups = new Map();
  for (const item of items) groups.set(keyOf(item), [...(groups.get(keyOf(item)) ?? []), item]);
  return [...groups.values()];
}

// The figure `key` of a curve where its `axis` is at `place`, between two points if need be.
function interpolate(points, key, axis, place) {
  const next = points.findIndex((point) => point[axis] >= place);
  const [a, b] = [points[next - 1], points[next]];
  if (!a || b[axis] === place) return b[key];
  return a[key] + ((b[key] - a[key]) * (place - a[axis])) / (b[axis] - a[axis]);
}

// As in a study's figure: the mean over seeds, at the points of the one that ends first.
function meanOf(seeds, key, axis) {
  const curves = seeds.map(({ curve }) =>
    curve.filter((point) => Number.isFinite(point[key]) && point[axis] > 0),
  );
  if (curves.some((curve) => !curve.length)) return [];
  const shortest = curves.reduce((a, b) => (a.at(-1)[axis] <= b.at(-1)[axis] ? a : b));
  return shortest.map((point) => {
    const samples = curves.map((curve) => interpolate(curve, key, axis, point[axis]));
    const height = sum(samples) / seeds.length;
    if (seeds.length === 1) return { point, height };
    const variance = sum(samples.map((sample) => (sample - height) ** 2)) / (seeds.length - 1);
    return { point, height, margin: seeds[0].margin * Math.sqrt(variance) };
  });
}

// Beside the exploitability of a method's answer goes that of its current strategy, in a thin line.
function curvesOf(seeds, metric, axis) {
  return (metric === "exploitability" ? [metric, CURRENT] : [metric])
    .map((key) => ({
      run: seeds[0],
      seeds: seeds.length,
      key,
      thin: key !== metric,
      marks: meanOf(seeds, key, axis),
    }))
    .filter((curve) => curve.marks.length);
}

function drawLegend(runs, shown) {
  const button = ([{ run }]) => {
    const id = `legend-${runs.indexOf(run)}`;
    const onclick = () => {
      if (!unwanted.delete(run.method)) unwanted.add(run.method);
      drawChart(runs);
      byId(id).focus();
    };
    return html(
      "button",
      { id, "aria-pressed": String(!unwanted.has(run.method)), onclick },
      sample(run),
      run.method,
    );
  };
  show("legend", runs.length > 1 && groupsOf(shown, (curve) => curve.run.method).map(button));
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
    svg("text", { x: box.edge, y: box.top - 16 }, titles.heading),
  ];
}

// The axes and curves of one game in `box`, and where each of its marks lies.
function drawPanel(curves, box, logarithmic, titles) {
  const marks = curves.flatMap((curve) => curve.marks.map((mark) => ({ curve, ...mark })));
  const heights = marks.map((mark) => mark.height);
  const y = makeScale(heights, logarithmic && heights.some(Boolean), box.bottom, box.top, 36);
  box.left = box.edge + 10 + 7.5 * Math.max(...y.ticks.map(([, text]) => text.length));
  const costs = marks.map((mark) => mark.point[titles.axis]);
  const x = makeScale(costs, true, box.left, box.right, 52);
  const place = ({ point, height }) => [x.at(point[titles.axis]), y.at(height)];
  // On a log scale it is the interval of the mean's logarithm, which stays above 0.
  const edge = ({ point, height, margin }, sign) => {
    const end = logarithmic ? height * Math.exp((sign * margin) / height) : height + sign * margin;
    return [x.at(point[titles.axis]), Math.min(box.bottom, Math.max(box.top, y.at(end || 0)))];
  };
  const band = ({ run, marks }) => {
    const [upper, lower] = [1, -1].map((sign) => marks.map((mark) => edge(mark, sign)));
    const points = [...upper, ...lower.reverse()].join(" ");
    return svg("polygon", { points, fill: run.colour, opacity: 0.2 });
  };
  const line = ({ run, marks, thin }) => [
    svg("polyline", { points: marks.map(place).join(" "), ...stroke(run, thin ? 0.8 : 2) }),
    dot(run, place(marks.at(-1)), thin ? 1.5 : 3),
  ];
  const bands = curves.filter((curve) => curve.seeds > 1 && !curve.thin).map(band);
  return {
    shapes: [drawAxes(x, y, box, titles), bands, curves.map(line)],
    marks: marks.map((mark) => ({ ...mark, at: place(mark) })),
  };
}

const dot = (run, [cx, cy], r) => svg("circle", { cx, cy, r, fill: run.colour });

function readout({ curve, point, height, margin }, axis) {
  const score = `${labelOf(curve.key)} ${figure(height, 6)}`;
  if (curve.seeds > 1) {
    const cost = `${labelOf(axis)} ${figure(point[axis])}`;
    return `${score} ± ${figure(margin, 3)} over ${curve.seeds} seeds, at ${cost}`;
  }
  const episodes = "episodes" in point ? `${figure(point.episodes)} episodes and ` : "";
  const effort = `${episodes}${figure(point.seconds, 3)} s`;
  return `${score} at iteration ${figure(point.iteration)}, after ${effort}`;
}

function drawChart(runs) {
  const [metric, axis, game] = ["metric", "axis", "game"].map((id) => byId(id).value);
  const chosen = runs.filter((run) => run.curve.length && (!game || run.panel === game));
  const all = groupsOf(chosen, (run) => JSON.stringify([run.panel, run.method])).flatMap((seeds) =>
    curvesOf(seeds, metric, axis),
  );
  drawLegend(runs, all);
  const curves = all.filter((curve) => !unwanted.has(curve.run.method));
  const chart = byId("chart");
  const heights = curves.flatMap((curve) => curve.marks.map((mark) => mark.height));
  const logarithmic =
    /exploitability|nash_conv|bound|loss/.test(metric) &&
    heights.every((height) => height >= 0) &&
    heights.some((height) => height > 0);
  show(
    "readout",
    curves.length ? "Point at a curve to read it." : "No points to show.",
    curves.some((curve) => curve.seeds > 1) && " A band is the 95% interval of a mean over seeds.",
    curves.some((curve) => curve.thin) && " A thin line is the current strategy's.",
    logarithmic && heights.includes(0) && " Zeros lie on the bottom edge.",
  );
  chart.onpointermove = chart.onpointerdown = null;
  if (!curves.length) return show("chart");

  const games = groupsOf(curves, (curve) => curve.run.panel);
  const total = chart.parentElement.clientWidth;
  const columns = Math.min(games.length, Math.max(1, Math.floor(total / LEAST_WIDTH)));
  const width = total / columns;
  const height = width < 600 ? 292 : 382;
  const panels = games.map((own, k) => {
    const [edge, top] = [width * (k % columns), height * Math.floor(k / columns)];
    const box = { edge, top: top + 28, bottom: top + height - 42, right: edge + width - 22 };
    const name = runs.length > 1 && own[0].run.panel;
    const heading = name ? `${name}: ${labelOf(metric)}` : labelOf(metric);
    return drawPanel(own, box, logarithmic, { axis, heading });
  });
  const marks = panels.flatMap((panel) => panel.marks);
  const shapes = panels.map((panel) => panel.shapes);
  const cursor = svg("g");
  chart.setAttribute("viewBox", `0 0 ${total} ${height * Math.ceil(games.length / columns)}`);
  show("chart", shapes, cursor);

  chart.onpointermove = chart.onpointerdown = ({ clientX, clientY }) => {
    const pointer = new DOMPoint(clientX, clientY).matrixTransform(chart.getScreenCTM().inverse());
    const distance = ({ at }) => Math.hypot(at[0] - pointer.x, at[1] - pointer.y);
    const mark = marks.reduce((a, b) => (distance(a) <= distance(b) ? a : b));
    cursor.replaceChildren(dot(mark.curve.run, mark.at, 5));
    show("readout", runs.length > 1 && `${mark.curve.run.method}: `, readout(mark, axis));
  };
}

// A chart of one game shows that of the chosen run.
export function chartGameOf(runs, { panel }) {
  if (!byId("game").value || !panel) return;
  byId("game").value = panel;
  drawChart(runs);
}

export function setUpChart(runs) {
  const plotted = runs.filter((run) => run.curve.length);
  const keys = new Set(plotted.flatMap((run) => run.curve.flatMap(Object.keys)));
  const games = [...new Set(plotted.map((run) => run.panel).filter(Boolean))];
  const labelled = (key) => option(key, labelOf(key));
  const allHave = (key) => plotted.every((run) => key in run.curve[0]);
  byId("convergence").hidden = !plotted.length;
  show("metric", [...keys].filter((key) => !AXES.includes(key)).map(labelled));
  show("axis", AXES.filter((key) => keys.has(key)).map(labelled));
  show(
    "game",
    option("", "all games"),
    games.map((game) => option(game)),
  );
  if (keys.has("exploitability")) byId("metric").value = "exploitability";
  // Sampling methods are compared by the nodes that they touch, or else by their episodes.
  if (keys.has("episodes") && runs.length > 1 && allHave("nodes")) byId("axis").value = "nodes";
  else if (!allHave("episodes")) byId("axis").value = "iteration";
  if (games.length > MOST_PANELS) byId("game").value = games[0];
  byId("game-choice").hidden = games.length < 2;
  for (const id of ["metric", "axis", "game"]) byId(id).onchange = () => drawChart(runs);
  addEventListener("resize", () => drawChart(runs));
  drawChart(runs);
}
