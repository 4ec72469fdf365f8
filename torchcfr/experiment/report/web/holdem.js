// The view of a hold'em spot: the line of play, its branches, and both ranges.

import { drawCards, follow, nextCards } from "./cards.js";
import { byId, html, setField, show, span } from "./dom.js";
import { chance, figure, percent } from "./format.js";
import { gridCells, smallGrid } from "./grid.js";
import { handRows } from "./hands.js";
import { readRange } from "./notation.js";
import { actionColours, chipsIn, combos, POSITIONS, total, unpack, unpackEnd } from "./ranges.js";
import { link, placeLink, typeInto } from "./route.js";
import { pageAt } from "./source.js";

const stepLabel = (step) => (/^([2-9TJQKA][cdhs])+$/.test(step) ? drawCards(step) : step);

const potAndStacks = ({ pot, stacks }) =>
  `Pot ${figure(pot, 9)} · stacks ${stacks.map((stack) => figure(stack, 9)).join(" and ")}`;

// The table as one who plays sees it: the hands that are shown, the board and the line so far.
export function holdemSight(sight, large = false) {
  const holding = ([name, cards]) =>
    span("holding", span("note", name), span("community", drawCards(cards)));
  const steps = sight.line.map((step, k) => [k > 0 && " · ", stepLabel(step)]);
  return span(
    "portrait",
    Object.entries({ ...sight.holes, ...(sight.board && { Board: sight.board }) }).map(holding),
    large && span("betting", steps, html("div", { class: "note" }, potAndStacks(sight))),
  );
}

function drawLine(source, line) {
  const steps = line ? line.split("/") : [];
  show(
    "line",
    ["Start", ...steps].map((step, k) =>
      placeLink(
        source,
        steps.slice(0, k).join("/"),
        { "aria-current": k === steps.length && "step" },
        stepLabel(step),
      ),
    ),
  );
}

function drawSpot(page, { shortcut, unit }) {
  const events = {
    decision: `${POSITIONS[page.player]} acts`,
    deal: page.cards ? `A ${page.board ? "card" : "flop"} is dealt` : "All in, with cards to come",
    fold: "The hand ends in a fold",
    showdown: "Showdown",
  };
  show(
    "spot",
    page.board && span("community", drawCards(page.board)),
    html("b", {}, events[page.kind]),
    span("note", `${potAndStacks(page)} · reached in ${chance(page.reach)} of hands`),
    page.frequencies?.map((text) => span("note", `${text}, by combos`)),
    unit && unit !== "chips" && span("note", `EVs are in ${unit}`),
    shortcut && span("note", `A smaller game: ${shortcut}`),
  );
}

function drawActions(source, page, hands, { colours, chips }) {
  const { shares, evs } = total(hands);
  // A frequency is locked as a share of the combos, so that figure comes first.
  const byCombos = total(hands.map((hand) => ({ ...hand, frequency: hand.reach }))).shares;
  const share = (k) =>
    page.frequencies
      ? [
          span("share", percent(byCombos[k])),
          span("ev", `of combos; ${percent(shares[k])} with card removal`),
        ]
      : span("share", percent(shares[k]));
  const button = (action, k) =>
    placeLink(
      source,
      follow(page.line, action),
      { style: `background:${colours[k]}`, "data-action": action },
      html("b", {}, action),
      share(k),
      span("ev", `EV ${chips(evs[k])}`),
    );
  return html("div", { class: "actions" }, page.actions.map(button));
}

function drawRanges(page, ranges, side, look, search) {
  const tab = (hands, position) => {
    const { reach, equity, ev } = total(hands);
    return link(
      { side: position },
      { id: `side-${position}`, "aria-current": position === side && "true" },
      smallGrid(hands, look),
      span(
        "totals",
        html("b", {}, POSITIONS[position], position === page.player && " acts"),
        span("", `${combos(reach)} combos`),
        span("", `equity ${percent(equity)}`),
        span("", `EV ${look.chips(ev)}`),
      ),
    );
  };
  const wanted = readRange(search);
  const paintGrid = () => {
    const stretch = byId("stretch").checked;
    show("grid", gridCells(ranges[side], { ...look, stretch }, search, wanted));
  };
  paintGrid();
  byId("stretch").onchange = paintGrid;
  show("sides", ranges.map(tab));
  show(
    "hands",
    handRows(ranges[side], side === page.player ? page.actions : [], look, search, wanted),
  );
}

export async function holdemView(source, facts, { at = "", side, hands = "" }) {
  const page = await pageAt(source, at);
  const position = side === "0" || side === "1" ? Number(side) : (page.player ?? 0);
  const look = {
    board: page.board,
    colours: actionColours(page.actions),
    chips: chipsIn(facts.pot),
  };
  const before = page.ends && (await pageAt(source, page.line.split("/").slice(0, -1).join("/")));
  const ranges = [0, 1].map((k) => (before ? unpackEnd(page, before, k) : unpack(page, k)));
  return () => {
    drawLine(source, page.line);
    drawSpot(page, facts);
    show(
      "branches",
      page.cards && nextCards(source, page, position, look.chips),
      page.kind === "decision" && drawActions(source, page, ranges[page.player], look),
    );
    drawRanges(page, ranges, position, look, hands.trim());
    setField("hand-search", hands);
    byId("hand-search").oninput = () => typeInto("hands", byId("hand-search").value);
  };
}
