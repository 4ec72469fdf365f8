// The table of runs, and the one that is chosen.

const RUNS = JSON.parse(byId("data").textContent);
const COLUMNS = ["game", "algo", "status", "iterations", "exploitability", "value", "seconds"];

const resultText = (result, key) => figure(result[key], key === "value" ? 9 : 4);

function choose(run) {
  const row = (other) => html("tr", { class: other === run && "chosen" },
    html("td", {}, html("button", { onclick: () => choose(other) }, other.name)),
    COLUMNS.map((key) => html("td", {}, resultText(other.result, key))));
  if (RUNS.length > 1) {
    byId("sweep").hidden = false;
    show("runs", html("tr", {}, ["run", ...COLUMNS].map((key) => html("th", {}, key))), RUNS.map(row));
    show("run-name", `Result of ${run.name}`);
  }
  show("figures", Object.keys(run.result).filter((key) => run.result[key] !== null).map((key) =>
    html("div", {}, html("dt", {}, key.replaceAll("_", " ")), html("dd", {}, resultText(run.result, key)))));
  show("config", run.config);
  show("left-out", run.note);
  byId("browser").hidden = !run.infosets;
  byId("holdem").hidden = !run.holdem;
  if (run.infosets) setUpBrowser(run.infosets);
  if (run.holdem) setUpHoldem(run.holdem);
}

setUpChart(RUNS);
choose(RUNS.find((run) => run.infosets || run.holdem) ?? RUNS[0]);
