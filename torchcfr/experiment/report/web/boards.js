// One spot on many boards: a sortable table of the textures, and one of the boards.

import { drawCards } from "./cards.js";
import { bar, byId, html, option, show, span } from "./dom.js";
import { chance, figure, percent, plural } from "./format.js";
import { actionColours, chipsIn, POSITIONS } from "./ranges.js";

const STUDY = JSON.parse(byId("data").textContent);
const COLOURS = actionColours(STUDY.actions);

// Each has a heading, what it reads from a row, and how it shows that.
const COLUMNS = [
  ...STUDY.actions.map((action, k) => [action, (row) => row.strategy[k], percent]),
  ...POSITIONS.map((who, k) => [`${who} EV`, (row) => row.ev[k], chipsIn(STUDY.pot)]),
  ...POSITIONS.map((who, k) => [`${who} equity`, (row) => row.equity[k], percent]),
  ["share", (row) => row.share, chance],
  ...(STUDY.line ? [["line reached", (row) => row.reach, chance]] : []),
  ["exploitability", (row) => row.exploitability / 100, chance],
];

function rowName(row) {
  if (row.kind !== "board") return `${row.name} (${figure(row.boards)})`;
  const href = `./${row.link}#${new URLSearchParams({ at: STUDY.line })}`;
  return row.link ? html("a", { href }, drawCards(row.name)) : drawCards(row.name);
}

// The first column sorts the rows as they came. Those without a figure are last either way.
function drawTable(id, title, rows, order) {
  const columns = [[title, (row) => -rows.indexOf(row)], ...COLUMNS];
  const keys = new Map(rows.map((row) => [row, columns[order.column][1](row)]));
  const compare = (first, second) => {
    const [a, b] = [keys.get(first), keys.get(second)];
    if (first.kind !== second.kind) return first.kind === "overall" ? -1 : 1;
    return a === null || b === null ? (a === null) - (b === null) : order.sign * (a - b);
  };
  const heading = ([text], column) => {
    const onclick = () => {
      Object.assign(order, { column, sign: order.column === column ? -order.sign : -1 });
      drawTable(id, title, rows, order);
      document.querySelector(`#${id} [aria-sort] button`).focus();
    };
    const sort = order.column === column && (order.sign > 0 ? "ascending" : "descending");
    return html(
      "th",
      { class: column > 0 && "number", "aria-sort": sort },
      html("button", { onclick }, text),
    );
  };
  const draw = (row) =>
    html(
      "tr",
      { class: row.kind },
      html("th", { scope: "row" }, rowName(row), COLOURS.length > 0 && bar(row.strategy, COLOURS)),
      COLUMNS.map(([, read, format]) => html("td", { class: "number" }, format(read(row)))),
    );
  show(
    id,
    html("thead", {}, html("tr", {}, columns.map(heading))),
    html("tbody", {}, rows.toSorted(compare).map(draw)),
  );
}

function drawMissing() {
  const missing = Object.entries(STUDY.missing);
  if (!missing.length) return;
  const failures = missing.filter(([, cause]) => cause).slice(0, 5);
  show(
    "missing",
    `Left out of every figure: ${plural(missing.length, "board")} without a finished solve.`,
    failures.map(([board, cause]) => ` ${board}: ${cause}`),
  );
}

const GROUPS = STUDY.rows.filter((row) => row.kind !== "board");
const BOARD_ORDER = { column: 0, sign: -1 };

function drawBoards() {
  const chosen = byId("texture").value;
  const rows = STUDY.rows.filter(
    (row) => row.textures && ["all", ...row.textures].includes(chosen),
  );
  drawTable("boards", "board", rows, BOARD_ORDER);
}

show(
  "where",
  STUDY.line ? `After ${STUDY.line.replaceAll("/", ", ")}` : "At the root",
  STUDY.player === null ? "." : `, ${POSITIONS[STUDY.player]} acts: `,
  STUDY.actions.map((action, k) => span("key", bar([1], [COLOURS[k]]), action)),
);
show(
  "texture",
  GROUPS.map((row) => option(row.name)),
);
byId("texture").onchange = drawBoards;
drawMissing();
drawTable("textures", "texture", GROUPS, { column: 0, sign: -1 });
drawBoards();
