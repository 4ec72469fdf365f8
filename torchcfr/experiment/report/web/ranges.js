// A player's hands at a hold'em node, and the totals of some of them.

import { fixed } from "./format.js";
import { cellOf } from "./notation.js";

export const POSITIONS = ["OOP", "IP"];

const handsIn = (text = "") => text.match(/.{4}/g) ?? [];

// The figures of each of so many hands, from the highest, out of the rows that HoldemGuide packs.
function columnsOf(figures, count) {
  const bytes = new DataView(Uint8Array.from(atob(figures), (c) => c.charCodeAt(0)).buffer);
  const length = bytes.byteLength / 4 / count;
  const column = (_, k) =>
    Array.from({ length }, (_, row) => bytes.getFloat32(4 * (row * count + k), true));
  return Array.from({ length: count }, column).reverse();
}

// A player's hands at a page, from the highest. Those of the one who acts may be locked.
export function unpack(page, player) {
  const names = handsIn(page.ranges[player].hands).reverse();
  const [whole, partly] = [page.locked, page.partly].map(
    (text) => new Set(player === page.player ? handsIn(text) : []),
  );
  return columnsOf(page.ranges[player].figures, names.length).map((column, k) => {
    const [name, [reach, frequency, equity, ev, ...shares]] = [names[k], column];
    const evs = shares.splice(shares.length / 2);
    const locks = { locked: whole.has(name), "partly locked": partly.has(name) };
    return { name, cell: cellOf(name), locks, reach, frequency, equity, ev, shares, evs };
  });
}

// The same where a hand ends in a report, whose page has only what the one `before` it lacks.
export function unpackEnd(page, before, player) {
  const hands = unpack(before, player);
  const action = before.actions.indexOf(page.line.split("/").at(-1));
  return columnsOf(page.ends[player], hands.length).map((column, k) => {
    const share = hands[k].shares[action] ?? 1;
    const kept = [hands[k].frequency * share, hands[k].equity];
    const [frequency, equity, ev] = [...kept, ...column].slice(column.length > 1 ? 2 : 0);
    const reach = hands[k].reach * share;
    return { ...hands[k], locks: {}, reach, frequency, equity, ev, shares: [], evs: [] };
  });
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
