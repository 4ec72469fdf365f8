// The table of a sweep's runs, and the figures of the chosen one.

import { byId, html, show, span, svg } from "./dom.js";
import { figure } from "./format.js";
import { link, START } from "./route.js";

const SCORES = [
  "exploitability",
  "nash_conv",
  "value",
  "values",
  "iterations",
  "episodes",
  "seconds",
];
const WORDS = ["game", "algo", "status"];
const HEADLINE = [...SCORES, "exploitability_percent_of_pot", "status", "cause"];
const LABELS = {
  nash_conv: "NashConv",
  exploitability_percent_of_pot: "exploitability, % of pot",
  products: "payoff products",
  nodes: "nodes touched",
};
const MAJOR = ["run", "exploitability", "iterations", "seconds"];

const classOf = (key) =>
  `${SCORES.includes(key) ? "number" : ""} ${MAJOR.includes(key) ? "" : "minor"}`;
// With two players and a constant sum, these two only repeat the exploitability and the value.
const repeats = (result, key) =>
  ["nash_conv", "values"].includes(key) && result.values?.length === 2 && !result.note;
const order = { key: "run", sign: 1 };
const byText = new Intl.Collator("en", { numeric: true }).compare;

export const labelOf = (key) =>
  Object.hasOwn(LABELS, key) ? LABELS[key] : key.replaceAll("_", " ");

function resultText(result, key) {
  if (key === "status") return result.status?.replaceAll("_", " ");
  return figure(result[key], key === "value" ? 9 : key === "seconds" ? 3 : 4);
}

export const stroke = ({ colour, dash }, width) => ({
  stroke: colour,
  "stroke-width": width,
  "stroke-dasharray": dash.map((length) => length * width).join(" ") || null,
});

// A piece of the run's curve.
export const sample = (run) =>
  svg(
    "svg",
    { class: "sample", viewBox: "0 0 22 10", "aria-hidden": "true" },
    run.colour && svg("path", { d: "M0 5H22", ...stroke(run, run.dash.length ? 2 : 4) }),
  );

// Runs without the figure come last, in either direction.
function compare(first, second) {
  const [a, b] = [first, second].map(
    (run) => (order.key === "run" ? run.name : run.result[order.key]) ?? null,
  );
  if (a === null || b === null) return (a === null) - (b === null);
  return order.sign * (typeof a === "number" ? a - b : byText(String(a), String(b)));
}

export function drawRuns(runs, chosen) {
  const keys = [...SCORES, ...WORDS].filter((key) =>
    runs.some((run) => (run.result[key] ?? null) !== null && !repeats(run.result, key)),
  );
  const heading = (key) => {
    const onclick = () => {
      Object.assign(order, { key, sign: order.key === key ? -order.sign : 1 });
      drawRuns(runs, chosen);
      document.querySelector("#runs [aria-sort] button").focus();
    };
    const sort = order.key === key && (order.sign > 0 ? "ascending" : "descending");
    return html(
      "th",
      { class: classOf(key), "aria-sort": sort },
      html("button", { onclick }, labelOf(key)),
    );
  };
  const row = (run) => {
    // Runs of one game are compared at the same place.
    const start = run.result.game === chosen?.result.game ? {} : START;
    const cell = (key) => {
      const failed = key === "status" && run.result.status === "failed";
      return html("td", { class: failed ? "failed" : classOf(key) }, resultText(run.result, key));
    };
    const path = run.link?.split("/").map(encodeURIComponent).join("/");
    return html(
      "tr",
      { class: run === chosen && "chosen" },
      html(
        "th",
        { scope: "row" },
        span(
          "run",
          sample(run),
          link({ run: run.name, ...start }, { id: `run-${runs.indexOf(run)}` }, run.name),
          run.rank === 0 && html("b", { class: "best", title: "The best run of its game" }, "★"),
        ),
      ),
      keys.map(cell),
      html("td", {}, path && html("a", { href: `./${path}` }, "report")),
    );
  };
  show(
    "runs",
    html("thead", {}, html("tr", {}, ["run", ...keys].map(heading), html("td"))),
    html("tbody", {}, runs.toSorted(compare).map(row)),
  );
  show("run-name", chosen && [sample(chosen), chosen.name]);
  byId("sweep").hidden = byId("run-name").hidden = false;
}

export function drawResult({ result, config }) {
  const beyond = result.spot?.pot ? " beyond half the pot" : "";
  const unit = result.spot?.payouts ? "ICM equity" : `chips${beyond}`;
  const owner = result.spot ? `OOP, in ${unit}` : "player 0";
  const title = (key) => (key === "value" ? `value for ${owner}` : labelOf(key));
  const tiles = (keys) =>
    keys
      .filter((key) => (result[key] ?? null) !== null)
      .map((key) =>
        html("div", {}, html("dt", {}, title(key)), html("dd", {}, resultText(result, key))),
      );
  const headline = HEADLINE.filter((key) => !repeats(result, key));
  show("figures", tiles(headline));
  show(
    "details",
    tiles(Object.keys(result).filter((key) => !headline.includes(key) && key !== "note")),
  );
  show("remark", result.note);
  show("config", config);
  byId("result").hidden = byId("details-section").hidden = false;
}
