// Where a run's pages come from: the explorer's server, or the report itself.

const PLACES_AT_ONCE = 100;

export class ServedSource {
  #known = new Map();

  constructor(run) {
    this.run = run;
  }

  async #ask(question, pairs = []) {
    const { name, stamp } = this.run;
    const query = new URLSearchParams([["run", name], ["stamp", stamp], ...pairs]);
    const response = await fetch(`${question}?${query}`).catch(() => {
      throw new Error(
        "The explorer has stopped. Start it again, and open the address that it prints.",
      );
    });
    if (!response.ok) throw new Error(await response.text());
    return response.json();
  }

  async facts() {
    this.about ??= await this.#ask("strategy");
    return this.about;
  }

  holds() {
    return true;
  }

  async pages(places) {
    const wanted = [...new Set(places)].filter((place) => !this.#known.has(place));
    while (wanted.length) {
      const part = wanted.splice(0, PLACES_AT_ONCE);
      const pages = await this.#ask(
        "pages",
        part.map((place) => ["at", place]),
      );
      for (const [k, place] of part.entries()) this.#known.set(place, pages[k]);
    }
    return places.map((place) => this.#known.get(place));
  }

  search(text, player) {
    return this.#ask("search", Object.entries({ text, player }));
  }

  // Without a hand, the server deals one.
  play(seat, hand, moves) {
    const made = moves.map((move) => ["move", move]);
    return this.#ask("play", [...Object.entries({ seat, hand }), ...made]);
  }
}

const plain = (text) => text.toLowerCase().replaceAll("·", " ").trim().replace(/\s+/g, " ");

export class EmbeddedSource {
  #known;
  #index;

  constructor({ pages = {}, ...about }) {
    this.about = about;
    this.#known = new Map(Object.entries(pages));
  }

  facts() {
    return this.about;
  }

  holds(place) {
    return this.#known.has(place);
  }

  // Those that were left out are undefined.
  pages(places) {
    return places.map((place) => this.#known.get(place));
  }

  // As Guide.search does on the server.
  search(text, player) {
    const isMatrix = this.about.decisions === this.about.players;
    this.#index ??= [...this.#known]
      .filter(([, page]) => "name" in page && !page.copy)
      .map(([place, page]) => ({
        place,
        page,
        name: plain(page.name),
        title: plain(page.title ?? (isMatrix ? page.actions.join(" ") : "")),
      }));
    const [whole, parts] = [plain(text), text.split("&").map(plain)];
    const isWhole = ({ name, title }) => whole !== "" && [name, title].includes(whole);
    const found = this.#index
      .filter(({ page }) => player === "" || page.player === Number(player))
      .filter(({ name, title }) =>
        parts.every((part) => name.includes(part) || title.includes(part)),
      )
      .sort((a, b) => isWhole(b) - isWhole(a));
    return { count: found.length, places: found.map(({ place }) => place) };
  }
}

export async function pageAt(source, place) {
  const [page] = await source.pages([place]);
  if (!page) throw new Error(`This report has no place “${place}”.`);
  return page;
}
