// Draws what the URL asks for, whenever it changes.

import { chartGameOf, setUpChart } from "./chart.js";
import { byId, show } from "./dom.js";
import { holdemView } from "./holdem.js";
import { infosetsView } from "./infosets.js";
import { playView } from "./play.js";
import { link, route, START, setFirstRun } from "./route.js";
import { drawResult, drawRuns } from "./runs.js";
import { EmbeddedSource, ServedSource } from "./source.js";

// By Guide.view, and that of play. Each loads its pages, and returns the function that draws them.
const VIEWS = { infosets: infosetsView, holdem: holdemView, play: playView };
const DATA = JSON.parse(byId("data").textContent);
const SOURCES = DATA.runs.map((run) =>
  DATA.served ? new ServedSource(run) : new EmbeddedSource(run.strategy),
);
const SCROLLED = new Map(); // how far down the reader left each route

let latest = null; // the route that was asked for last

async function loadStrategy(source, state) {
  let facts = {};
  try {
    facts = await source.facts();
    const playable = facts.seats?.length > 0;
    const view = playable && "seat" in state ? "play" : facts.view;
    const paint = await VIEWS[view]?.(source, facts, state);
    return { view, playable, notice: facts.missing, paint };
  } catch (error) {
    const restart = facts.view && link(START, {}, "Go to the start.");
    return { notice: [error.message, " ", facts.missing && `${facts.missing} `, restart] };
  }
}

function drawPurposes(playable, playing, { seat = 0 }) {
  byId("purposes").hidden = !playable;
  show(
    "purposes",
    link({ seat: null }, { id: "to-read", "aria-current": !playing && "page" }, "Read"),
    link({ seat }, { id: "to-play", "aria-current": playing && "page" }, "Play"),
  );
}

function drawMissing(name) {
  const others = link({ run: null, ...START }, {}, "See what there is.");
  show("left-out", `There is no run “${name}” here. `, others);
  for (const id of ["result", "details-section", "purposes", ...Object.keys(VIEWS)])
    byId(id).hidden = true;
  byId("strategy").removeAttribute("aria-busy");
}

// After a step, bring its answer into view, and give the focus back to what was drawn again.
function followReader(before, state, focused) {
  if (before.run !== state.run) byId("result").scrollIntoView({ block: "nearest" });
  if (before.at !== state.at) {
    byId("strategy-heading").focus({ preventScroll: true }); // the link that had the focus is gone
    if (byId("strategy").getBoundingClientRect().top < 0) byId("strategy").scrollIntoView();
  } else if (focused) byId(focused)?.focus({ preventScroll: true });
  if (state.hands && before.hands !== state.hands && focused !== "hand-search") {
    byId("hands").parentElement.scrollTop = 0;
    byId("hands").parentElement.scrollIntoView({ block: "nearest" });
  }
  if (before.seat !== state.seat && state.seat !== undefined)
    (byId("moves") ?? byId("deal"))?.scrollIntoView({ block: "nearest" });
  const left = SCROLLED.get(JSON.stringify(state));
  if (before.find === undefined && state.find !== undefined && left) scrollTo(0, left);
}

async function drawPage() {
  const [before, state, focused] = [latest, route(), document.activeElement.id];
  latest = state;
  if (before) SCROLLED.set(JSON.stringify(before), scrollY);
  const { runs } = DATA;
  const run = runs.find(({ name }) => name === state.run);
  if (runs.length > 1) drawRuns(runs, run);
  if (!run) return drawMissing(state.run);
  drawResult(run);
  if (before?.run !== state.run) chartGameOf(runs, run);
  const section = byId("strategy");
  section.setAttribute("aria-busy", "true");
  const source = SOURCES[runs.indexOf(run)];
  const { view, playable, notice, paint } = await loadStrategy(source, state);
  if (state !== latest) return;
  // The page must not shrink under the reader, or it would jump.
  section.style.minHeight =
    before && before.run === state.run ? `${Math.min(section.offsetHeight, innerHeight)}px` : "";
  show("left-out", notice);
  drawPurposes(playable, view === "play", state);
  for (const name of Object.keys(VIEWS)) byId(name).hidden = name !== view;
  paint?.();
  section.removeAttribute("aria-busy");
  if (before) followReader(before, state, focused);
}

// A sweep is read for its curves, and a run for its strategy.
if (DATA.runs.length > 1) byId("sweep").after(byId("convergence"));
setFirstRun((DATA.runs.find(({ rank }) => rank === 0) ?? DATA.runs[0]).name);
setUpChart(DATA.runs);
addEventListener("hashchange", drawPage);
drawPage();
