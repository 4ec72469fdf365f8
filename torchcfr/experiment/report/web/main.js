// Draws what the URL asks for, whenever it changes.

import { setUpChart } from "./chart.js";
import { byId, show } from "./dom.js";
import { holdemView } from "./holdem.js";
import { infosetsView } from "./infosets.js";
import { link, route } from "./route.js";
import { drawResult, drawRuns } from "./runs.js";
import { EmbeddedSource, ServedSource } from "./source.js";

// By Guide.view. Each loads its pages, and then returns the function that draws them.
const VIEWS = { infosets: infosetsView, holdem: holdemView };
const DATA = JSON.parse(byId("data").textContent);
const SOURCES = DATA.runs.map((run, k) =>
  DATA.served ? new ServedSource(k) : new EmbeddedSource(run.strategy),
);

let latest = null; // the route that was asked for last

async function loadStrategy(source, state) {
  let facts = {};
  try {
    facts = await source.facts();
    const paint = await VIEWS[facts.view]?.(source, facts, state);
    return { view: facts.view, notice: facts.missing, paint };
  } catch (error) {
    const restart =
      facts.view && link({ at: null, find: null, player: null }, {}, "Go to the start.");
    return { notice: [error.message, " ", facts.missing && `${facts.missing} `, restart] };
  }
}

async function drawPage() {
  const [before, state] = [latest, route()];
  latest = state;
  const { runs } = DATA;
  const run =
    runs.find(({ name }) => name === state.run) ?? runs.find(({ rank }) => rank === 0) ?? runs[0];
  if (runs.length > 1) drawRuns(runs, run);
  drawResult(run);
  const section = byId("strategy");
  section.setAttribute("aria-busy", "true");
  const { view, notice, paint } = await loadStrategy(SOURCES[runs.indexOf(run)], state);
  if (state !== latest) return;
  // The page must not shrink under the reader, or it would jump.
  section.style.minHeight =
    before && before.run === state.run ? `${Math.min(section.offsetHeight, innerHeight)}px` : "";
  show("left-out", notice);
  for (const name of Object.keys(VIEWS)) byId(name).hidden = name !== view;
  paint?.();
  section.removeAttribute("aria-busy");
  if (!before) return;
  if (before.run !== state.run) byId("result").scrollIntoView({ block: "nearest" });
  if (before.at !== state.at) {
    byId("strategy-heading").focus({ preventScroll: true }); // the link that had the focus is gone
    if (section.getBoundingClientRect().top < 0) section.scrollIntoView();
  }
}

// A sweep is read for its curves, and a run for its strategy.
if (DATA.runs.length > 1) byId("sweep").after(byId("convergence"));
addEventListener("hashchange", drawPage);
drawPage();
setUpChart(DATA.runs);
