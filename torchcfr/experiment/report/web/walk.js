// A game as one player sees it: an infoset, its actions, and the infosets that follow each.

import { html, span } from "./dom.js";
import { chance, plural } from "./format.js";
import { actionCells, actionHeadings, gist, portrait } from "./portrait.js";
import { placeLink } from "./route.js";
import { pageAt } from "./source.js";

const START_CARDS = 24;
const MOST_STEPS = 12; // of the way back

// The first `wanted` of `places`, each with its probability given the reach `before`.
async function cards(source, places, before, wanted) {
  const held = places.filter((place) => source.holds(place));
  const most = held.length === wanted + 1 ? held.length : wanted; // a button takes as much room
  const pages = await source.pages(held.slice(0, most));
  const card = (page, k) =>
    placeLink(
      source,
      held[k],
      { class: "next" },
      portrait(page),
      !page.board && span("note", gist(page)),
      // A tied infoset's reach also counts the other ways to it.
      before > 0 &&
        !page.tied &&
        span("note", `comes ${chance(Math.min(page.reach / before, 1))} of the time`),
    );
  const onclick = async () => list.replaceWith(await cards(source, places, before, 20 * most));
  const list = html(
    "div",
    { class: "cards" },
    pages.map(card),
    held.length > most && html("button", { onclick }, `${held.length - most} more`),
    held.length < places.length &&
      span("note", `${plural(places.length - held.length, "infoset")} left out`),
    !places.length && span("note end", "No further decision"),
  );
  return list;
}

async function wayBack(source, page) {
  const steps = [];
  let from = page.from;
  while (from && steps.length < MOST_STEPS && source.holds(from[0])) {
    const before = await pageAt(source, from[0]);
    const label = before.title ?? before.name;
    steps.unshift(
      placeLink(
        source,
        from[0],
        { title: label },
        !before.from && !before.board && span("origin", label),
        before.actions[from[1]],
      ),
    );
    from = before.from;
  }
  return html(
    "nav",
    { class: "line", "aria-label": "The way here" },
    placeLink(source, "", {}, "Start"),
    from && span("", "…"),
    steps,
    html("span", { "aria-current": "step" }, "here"),
  );
}

async function drawStart(source, page) {
  const lists = await Promise.all(
    page.first.map((places) => cards(source, places, 1, START_CARDS)),
  );
  return lists.map((list, player) => [html("h3", {}, `Player ${player}'s first decision`), list]);
}

export async function drawWalk(source, place) {
  const page = await pageAt(source, place);
  if (page.first) return drawStart(source, page);
  const next = page.next ?? [];
  // The actions must stay near enough to compare.
  const wanted = innerWidth < 720 || next.length > 4 ? 2 : 5;
  await source.pages(next.flatMap((places) => places.slice(0, wanted + 1))); // in one request
  const lists = await Promise.all(
    next.map((places, k) => cards(source, places, page.reach * page.shares[k], wanted)),
  );
  const reach = Number.isFinite(page.reach) && ` · reached in ${chance(page.reach)} of plays`;
  return [
    await wayBack(source, page),
    html(
      "div",
      { id: "infoset" },
      portrait(page, true),
      span("note", `Player ${page.player}`, reach, page.locked && ` · ${page.locked}`),
    ),
    html(
      "div",
      { class: "branch note" },
      actionHeadings(),
      span("then", "The player's next decision"),
    ),
    page.actions.map((_, k) =>
      html("div", { class: "branch" }, span("choice", actionCells(page, k)), lists[k]),
    ),
  ];
}
