// A player's hands at a hold'em node, and the totals of some of them.

import { fixed } from "./format.js";
import { cellOf } from "./notation.js";

export const POSITIONS = ["OOP", "IP"];

// The hands from the highest, out of the rows that HoldemGuide packs. Some may be locked.
export function unpack({ hands, figures }, fixedHands = "") {
  const bytes = new DataView(Uint8Array.from(atob(figures), (c) => c.charCodeAt(0)).buffer);
  const names = hands.match(/.{4}/g) ?? [];
  const held = new Set(fixedHands.match(/.{4}/g));
  const length = bytes.byteLength / 4 / names.length;
  const unpackHand = (name, k) => {
    const column = Array.from({ length }, (_, row) =>
      bytes.getFloat32(4 * (row * names.length + k), true),
    );
    const [reach, frequency, equity, ev, ...shares] = column;
    const evs = shares.splice(shares.length / 2);
    const locked = held.has(name);
    return { name, cell: cellOf(name), locked, reach, frequency, equity, ev, shares, evs };
  };
  return names.map(unpackHand).reverse();
}

export function byCell(hands) {
  const cells = new Map(hands.map((hand) => [hand.cell, []]));
  for (const hand of hands) cells.get(hand.cell).push(hand);
  return cells;
}

// As Holdings.average: by frequency, and with equal weights for hands that never get here.
export function total(hands) {
  const weights = [(hand) => hand.frequency, (hand) => Number(Number.isFinite(hand.ev)), () => 1];
  const weight = weights.find((each) => hands.some((hand) => each(hand) > 0)) ?? weights[0];
  const used = hands.filter((hand) => weight(hand) > 0);
  const sum = (some, read) => some.reduce((sofar, hand) => sofar + read(hand), 0);
  const mean = (read) => sum(used, (hand) => weight(hand) * read(hand)) / sum(used, weight);
  const actions = [...(hands[0]?.shares.keys() ?? [])];
  return {
    reach: sum(hands, (hand) => hand.reach),
    equity: mean((hand) => hand.equity),
    ev: mean((hand) => hand.ev),
    shares: actions.map((k) => mean((hand) => hand.shares[k])),
    evs: actions.map((k) => mean((hand) => hand.evs[k])),
  };
}

// Folds are blue, checks and calls green, and bets redder as they grow.
export function actionColours(actions) {
  const bets = actions.filter((action) => !/^(fold|check|call)/.test(action));
  return actions.map((action) => {
    if (!bets.includes(action)) return action === "fold" ? "var(--fold)" : "var(--call)";
    const size = (bets.indexOf(action) + 1) / bets.length;
    return `color-mix(in oklab, var(--large-bet) ${100 * size ** 1.5}%, var(--small-bet))`;
  });
}

// Chips, to about a thousandth of the first pot.
export const chipsIn = (pot) => (chips) =>
  fixed(chips, Math.abs(chips) >= 1000 ? 0 : Math.max(0, 3 - Math.floor(Math.log10(pot))));

export const combos = (reach) => fixed(reach, reach < 10 ? 2 : 1).replace(/\.0+$/, "");
