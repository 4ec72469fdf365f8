// Cards in four colours, and the view over all the cards that can come next.

import { bar, html, span } from "./dom.js";
import { percent } from "./format.js";
import { RANKS } from "./notation.js";
import { actionColours, POSITIONS } from "./ranges.js";
import { placeLink, route } from "./route.js";

const SIGNS = { s: "♠", h: "♥", d: "♦", c: "♣" };

export const drawCards = (text) =>
  (text.match(/../g) ?? []).map(([rank, suit]) => span(`card suit-${suit}`, rank + SIGNS[suit]));

export const follow = (line, step) => (line ? `${line}/${step}` : step);

export function nextCards(source, page, side, chips) {
  const colours = actionColours(page.opening);
  const evs = Object.values(page.cards)
    .map(({ ev }) => ev[side])
    .filter(Number.isFinite);
  const mean = evs.reduce((a, b) => a + b, 0) / evs.length;
  // Differences that are tiny beside the pot get no colour.
  const spread = Math.max(page.pot / 100, ...evs.map((ev) => Math.abs(ev - mean)));
  const ownEquity = (equity) =>
    span("number equity", percent(equity === null ? null : side ? 1 - equity : equity));
  const cell = (name) => {
    if (!page.cards[name]) return span("dealt");
    const { equity, ev, shares } = page.cards[name];
    const lead = ev[side] === null ? 0 : (ev[side] - mean) / spread;
    const style = `--lead:var(--${lead > 0 ? "gain" : "loss"});--size:${Math.abs(lead)}`;
    const title = page.opening.map((action, k) => `${action} ${percent(shares[k])}`).join(", ");
    return placeLink(
      source,
      follow(page.line, name),
      { style, title, "data-card": name, side: route().side },
      drawCards(name),
      span("number", chips(ev[side])),
      ownEquity(equity),
      bar(shares, colours),
    );
  };
  const flop = (name) => {
    const { equity, ev, shares } = page.cards[name];
    const attributes = { "data-card": name, side: route().side };
    const parts = [
      span("", drawCards(name)),
      span("number", chips(ev[side])),
      ownEquity(equity),
      bar(shares, colours),
    ];
    return placeLink(source, follow(page.line, name), attributes, parts);
  };
  const key = page.opening.map((action, k) => span("key", bar([1], [colours[k]]), action));
  if (!page.board) {
    const note = `Each flop stands for all that are like it, and has ${POSITIONS[side]}'s EV and equity. The bar is how OOP opens: `;
    return [
      html("div", { id: "deck", class: "flops" }, Object.keys(page.cards).map(flop)),
      html("p", { class: "note" }, note, key),
    ];
  }
  return [
    html(
      "div",
      { id: "deck" },
      Object.keys(SIGNS).map((suit) => [...RANKS].reverse().map((rank) => cell(rank + suit))),
    ),
    html(
      "p",
      { class: "note" },
      `Each card has ${POSITIONS[side]}'s EV and equity, green above the mean EV and red below. The bar is how OOP opens: `,
      key,
    ),
  ];
}
