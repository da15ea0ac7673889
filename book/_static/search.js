// Rank the PAGES of passages.js for the query in the address, and show an excerpt of each.
// `Stemmer` and `stopwords` are Sphinx's.
(() => {
  // What a match adds. A page teaches the words that it has in its headings, or sets in bold,
  // and above all those for which the glossary sends a reader there.
  const WEIGHTS = { glossary: 6, title: 4, term: 3, heading: 1.5, text: 1, code: 0.2 };
  const BEFORE = 10; // Words of an excerpt ahead of the first match,
  const LENGTH = 40; // and in all.

  const stemmer = new Stemmer();
  const known = new Map();
  const stem = (word) => known.get(word) ?? known.set(word, stemmer.stemWord(word)).get(word);
  // Both sides lose their accents, and "-ize", "-yze" and "neighbor" are spelt as the book does.
  const fold = (text) =>
    text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase()
      .replace(/(?<=\p{L}{2}[iy])z(?=[aei])/gu, "s")
      .replace(/(neighbo|colo|behavio)r/g, "$1ur");
  const split = (text) => fold(text).match(/[\p{L}\p{N}]+/gu) ?? [];
  // Stems confuse words, as "covariates" with "covariance". A plural is all that we ignore at first.
  const singular = (word) => word.replace(/s$/, "");

  const query = new URLSearchParams(location.search).get("q") ?? "";
  const telling = split(query).filter((word) => !stopwords.includes(word));
  const asked = telling.length ? telling : split(query);

  // Return the pages that have every word, once `reduce` has been applied to both sides.
  function search(reduce) {
    const wanted = asked.map(reduce);
    const read = (text) => split(text).map(reduce);
    const count = (text) => {
      const words = read(text).filter((word) => !stopwords.includes(word) || wanted.includes(word));
      const phrases = words.filter((_, at) => wanted.every((word, i) => words[at + i] === word));
      const scattered = wanted.every((word) => words.includes(word));
      return phrases.length || (scattered ? 0.5 : 0);
    };
    // A handout's title names what it practises, which a chapter teaches.
    const inTitle = (page) => (page.address.includes("handout_") ? 0 : count(page.title));
    const isAsked = (term) => String(read(term)) === String(wanted);
    const score = (passages) =>
      WEIGHTS.term * passages.some((passage) => passage.terms.some(isAsked)) +
      ["heading", "text", "code"].reduce((sum, field) => {
        const text = passages.map((passage) => passage[field]).join(" ");
        return sum + WEIGHTS[field] * Math.log1p(count(text));
      }, 0);
    return PAGES.map((page) => ({
      page,
      titled: inTitle(page) > 0,
      score:
        score(page.passages) +
        WEIGHTS.title * inTitle(page) +
        WEIGHTS.glossary * page.glossary.some(isAsked),
      best: count(page.title) && count(page.passages[0].text) >= 1
        ? page.passages[0]
        : page.passages.reduce((a, b) => (score([b]) > score([a]) ? b : a)),
      matches: (text) => read(text).some((word) => wanted.includes(word)),
    }))
      .filter((hit) => hit.score > 0)
      .sort((a, b) => b.score - a.score);
  }

  // Return the entries of the reference that the query names, as in `infer` or `hji.infer()`.
  function named() {
    const name = query.trim().replace(/^(hji|hji_core)\.|\(.*$/g, "").toLowerCase();
    const isNamed = ({ anchor }) => anchor.startsWith("hji_core.") && anchor.toLowerCase().endsWith(`.${name}`);
    return PAGES.flatMap((page) => page.passages.filter(isNamed).map((best) => ({ page, best, matches: () => false })))
      .sort((a, b) => a.best.anchor.length - b.best.anchor.length);
  }

  function element(tag, ...children) {
    const made = document.createElement(tag);
    made.append(...children);
    return made;
  }

  function entry({ page, best, matches }) {
    const link = element("a", page.title, best.heading === page.title ? "" : ` › ${best.heading}`);
    link.href = `${page.address}#${best.anchor}`;
    const words = ([best.text, best.code].find(matches) ?? best.text).split(" ");
    const whole = words.findIndex((_, at) => words.slice(at, at + asked.length).every(matches));
    const start = Math.max((whole < 0 ? words.findIndex(matches) : whole) - BEFORE, 0);
    const shown = words.slice(start, start + LENGTH);
    const marked = shown.flatMap((word) => [matches(word) ? element("mark", word) : word, " "]);
    return element("li", link, element("p", start ? "… " : "", ...marked, "…"));
  }

  if (!asked.length) return;
  const exact = search(singular);
  const related = search(stem).filter((hit) => !exact.some(({ page }) => page === hit.page));
  const entries = named();
  const pages = [...exact, ...related].filter(({ page }) => page !== entries[0]?.page);
  // A plain word, such as "spectrum", leads first to a chapter that has it in its title.
  const chapters = /[.(_]/.test(query) ? [] : exact.filter((hit) => hit.titled && pages.includes(hit));
  const hits = entries.length ? [...new Set([...chapters, ...entries, ...pages])] : pages;
  const list = element("ul", ...hits.map(entry));
  list.className = "search";
  const verdict = hits.length ? `Pages found: ${hits.length}.` : "No page has all of these words.";
  document.querySelector(".bd-search-container input").value = query;
  document.querySelector("#search-results").append(element("p", verdict), list);
})();
