// A hold'em tree: the line of play, its branches, and the acting player's hands.

const RANKS = "AKQJT98765432";
const HAND_ROWS = 100;

// The name of a cell of the grid, suited hands above the diagonal.
const cellName = (row, column) => RANKS[Math.min(row, column)] + RANKS[Math.max(row, column)]
  + (row === column ? "" : row < column ? "s" : "o");

function cellOf(hand) {
  const [high, low] = [RANKS.indexOf(hand[0]), RANKS.indexOf(hand[2])].sort((a, b) => a - b);
  return hand[1] === hand[3] ? cellName(high, low) : cellName(low, high);
}

// Folds are blue, checks and calls green, and bets redder as they grow.
function actionColours(actions) {
  const bets = actions.filter((action) => !/^(fold|check|call)/i.test(action));
  return actions.map((action) => {
    if (!bets.includes(action)) return /^fold/i.test(action) ? "#6aa5dc" : "#6cc096";
    const size = (bets.indexOf(action) + 1) / bets.length;
    return `hsl(${44 - 44 * size} 80% ${70 - 12 * size}%)`;
  });
}

// The strategy of several hands together, each by its reach. Equal weights if none has any.
function mixture(hands, actions) {
  const total = hands.reduce((sum, hand) => sum + hand.reach, 0);
  const weight = (hand) => (total > 0 ? hand.reach / total : 1 / hands.length);
  return actions.map((_, k) => hands.reduce((sum, hand) => sum + weight(hand) * hand.shares[k], 0));
}

function drawHands(hands, actions, colours) {
  const wanted = byId("hand-search").value.trim().toLowerCase();
  const isCell = (name) => name.toLowerCase() === wanted;
  const cells = new Map(hands.map((hand) => [hand.cell, []]));
  for (const hand of hands) cells.get(hand.cell).push(hand);
  const largest = hands.reduce((most, hand) => Math.max(most, hand.reach), 0) || 1;
  show("grid", Array.from({ length: 169 }, (_, k) => {
    const name = cellName(Math.floor(k / 13), k % 13);
    const members = cells.get(name) ?? [];
    const height = members.reduce((sum, hand) => sum + hand.reach, 0) / members.length / largest;
    const onclick = () => {
      byId("hand-search").value = isCell(name) ? "" : name;
      drawHands(hands, actions, colours);
    };
    return html("button", { onclick, disabled: !members.length && "", class: isCell(name) && "chosen" },
      members.length ? bar(mixture(members, actions), colours, `height:${100 * height}%`) : [],
      html("b", {}, name));
  }));

  const found = [...cells.keys()].some(isCell)
    ? hands.filter((hand) => isCell(hand.cell))
    : hands.filter((hand) => `${hand.name} ${hand.cell}`.toLowerCase().includes(wanted));
  show("hands",
    html("tr", {}, html("th", {}, "Hand"), html("th"),
      [...actions, "Reach", "Equity", "EV"].map((title) => numberCell(title, "th"))),
    found.slice(0, HAND_ROWS).map((hand) => html("tr", {},
      html("td", {}, hand.name),
      html("td", {}, bar(hand.shares, colours, "margin-top:4px")),
      hand.shares.map((share) => numberCell(percent(share))),
      [figure(hand.reach, 3), percent(hand.equity), figure(hand.ev)].map((text) => numberCell(text)))),
    found.length <= HAND_ROWS ? [] : html("tr", {}, html("td", { class: "note", colspan: actions.length + 5 },
      `${figure(found.length - HAND_ROWS)} more hands. Click a cell or search to see them.`)));
  byId("hand-search").oninput = () => drawHands(hands, actions, colours);
}

// `line` holds the [label, node] of each step from the root.
function drawNode(nodes, line) {
  const node = line.at(-1)[1];
  const hands = (node.hands ?? []).map(([name, reach, equity, ev, ...shares]) =>
    ({ name, cell: cellOf(name), reach, equity, ev, shares })).reverse();
  const actions = node.branches.map(([label]) => label);
  const colours = actionColours(actions);
  show("line", line.map(([label], k) => [k ? "›" : "", html("button",
    { class: k === line.length - 1 && "chosen", onclick: () => drawNode(nodes, line.slice(0, k + 1)) },
    label)]));
  show("spot", node.text);
  show("branches", node.branches.map(([label, child], k) => html("button",
    child === null
      ? { disabled: "", title: "Left out of this report" }
      : { onclick: () => drawNode(nodes, [...line, [label, nodes[child]]]) },
    hands.length ? [swatch(colours[k]), `${label} · ${percent(node.shares[k])}`] : label)));
  byId("grid").parentElement.hidden = !hands.length;
  drawHands(hands, actions, colours);
}

function setUpHoldem(nodes) {
  drawNode(nodes, [["start", nodes[0]]]);
}
