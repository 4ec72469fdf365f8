// The searchable table of infosets. A row is [player, name, reach, actions, probabilities, values].

const PAGE_ROWS = 25;

function infosetRow([player, name, reach, actions, shares, values]) {
  const choices = actions.map((action, k) => [
    html("span", {}, action),
    bar([shares[k]], ["var(--accent)"]),
    numberCell(percent(shares[k]), "span"),
    numberCell(figure(values[k]), "span"),
  ]);
  return html("tr", {},
    html("td", {}, player),
    html("td", { class: "name" }, name),
    numberCell(figure(reach, 3)),
    html("td", {}, html("div", { class: "actions" }, choices)));
}

function setUpBrowser(infosets) {
  const texts = new Map(infosets.map((row) => [row, [row[1], ...row[3]].join("\n").toLowerCase()]));
  const byName = new Intl.Collator("en", { numeric: true }).compare;

  function draw(limit) {
    const [query, player, order] = ["search", "player", "order"].map((id) => byId(id).value);
    const matching = (parts) => infosets.filter((row) =>
      (!player || row[0] === Number(player)) && parts.every((part) => texts.get(row).includes(part)));
    // The phrase as it was typed, or failing that its words in any order.
    let found = matching([query.toLowerCase()]);
    if (!found.length) found = matching(query.toLowerCase().split(/\s+/));
    if (order === "name") found.sort((a, b) => byName(a[1], b[1]));
    // A short name is part of many others, so the one that was typed in full goes first.
    found.sort((a, b) => (b[1] === query) - (a[1] === query));
    show("infosets", found.slice(0, limit).map(infosetRow));
    show("count", `${figure(found.length)} of ${figure(infosets.length)} infosets match`);
    byId("more").hidden = found.length <= limit;
    byId("more").onclick = () => draw(limit + 4 * PAGE_ROWS);
  }

  for (const id of ["search", "player", "order"]) byId(id).oninput = () => draw(PAGE_ROWS);
  draw(PAGE_ROWS);
}
