// The view of any game by its infosets: the walk, or the list that a search gives.

import { byId, html, option, setField, show, span } from "./dom.js";
import { chance, figure, plural } from "./format.js";
import { actionCells, actionHeadings, portrait } from "./portrait.js";
import { link, placeLink, typeInto } from "./route.js";
import { pageAt } from "./source.js";
import { drawWalk } from "./walk.js";

const FIRST_ROWS = 25;
const KEY = "A value is what the player expects after the action, if all then play as solved.";

const UNFOLDED = new Map(); // the rows of each list, by its address, for when the reader is back

async function drawList(source, found, most = UNFOLDED.get(location.hash) ?? FIRST_ROWS) {
  if (most > FIRST_ROWS) UNFOLDED.set(location.hash, most);
  const pages = await source.pages(found.places.slice(0, most));
  const row = (page, k) =>
    html(
      "div",
      { class: "found" },
      html(
        "div",
        {},
        placeLink(source, found.places[k], {}, portrait(page)),
        page.title && !page.board && span("name note", page.name),
        span(
          "note",
          `Player ${page.player}`,
          Number.isFinite(page.reach) && ` · reach ${chance(page.reach)}`,
          page.locked && ` · ${page.locked}`,
        ),
      ),
      html(
        "div",
        {},
        page.actions.map((_, action) => span("choice", actionCells(page, action))),
      ),
    );
  const onclick = async () =>
    list.replaceWith(await drawList(source, found, most + 4 * FIRST_ROWS));
  const list = html(
    "div",
    {},
    pages.map(row),
    found.places.length > most && html("button", { id: "more", onclick }, "Show more"),
  );
  return list;
}

async function drawSearch(source, facts, text, player) {
  const found = await source.search(text, player);
  const among = facts.searched && ` The list and its search cover the ${facts.searched}.`;
  const matches = found.count
    ? `${plural(found.count, "infoset")}, the likeliest first.`
    : "No infoset was found.";
  const count = among && !text && !player ? `The ${facts.searched}.` : [matches, among];
  const held = facts.missing && " Only those that this report holds were searched.";
  return [
    html(
      "p",
      { id: "count", class: "note" },
      count,
      held,
      facts.search && ` ${facts.search}`,
      " Join several parts of a name with &.",
      found.count > found.places.length && ` The list ends after ${figure(found.places.length)}.`,
    ),
    found.count > 0 &&
      html("div", { class: "headings note" }, span("then", "Infoset"), actionHeadings()),
    await drawList(source, found),
  ];
}

export async function infosetsView(source, facts, { at = "", find, player: asked = "" }) {
  const player = Number(asked) < facts.players ? asked : "";
  const walkable = "first" in (await pageAt(source, ""));
  const listing = find !== undefined || !(walkable || at);
  const content = await (listing
    ? drawSearch(source, facts, find ?? "", player)
    : drawWalk(source, at));
  return () => {
    show(
      "modes",
      walkable &&
        link({ find: null, player: null }, { "aria-current": !listing && "page" }, "Walk"),
      link({ find: find ?? "" }, { "aria-current": listing && "page" }, "List"),
    );
    show(
      "player",
      option("", "All players"),
      Array.from({ length: facts.players }, (_, number) => option(number, `Player ${number}`)),
    );
    setField("player", player);
    setField("search", find ?? "");
    byId("player").hidden = !listing;
    byId("player").onchange = () => typeInto("player", byId("player").value);
    byId("search").oninput = () => typeInto("find", byId("search").value);
    show("walk", content);
    show("key", facts.note || KEY);
  };
}
