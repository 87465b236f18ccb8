// A box for the names of sites and hosts, with suggestions. Case and accents do not matter, and what names neither stays in the
// box, with the reason.

import { h } from "./dom.js";
import { hasHosts } from "./network.js";
import { update } from "./state.js";

const UNACCENTED = { ø: "o", ł: "l", đ: "d", ı: "i", ß: "ss", æ: "ae" }; // which Unicode does not take apart
const SEPARATOR = /[,;]/;
const STEPS = { ArrowDown: 1, ArrowUp: -1 };
const MOST_NAMED = 3;
const MOST_SUGGESTED = 200;

const folded = (text) =>
  text
    .trim()
    .toLowerCase()
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .replace(/[øłđıßæ]/g, (letter) => UNACCENTED[letter]);

export class SitePicker {
  text = "";
  problem = null;
  #open = false;
  #marked = null; // the suggestion that the arrow keys are on
  #options;

  /** `names` gives all that may be typed, and `suggested` picks those to offer. `take` may return an objection. */
  constructor(options) {
    this.#options = { suggested: (names) => names, ...options };
  }

  clear() {
    this.#type("", false);
  }

  /** Takes the names in the box. With `guess`, part of a name will do if only one has it. */
  accept({ guess = false, text = this.text } = {}) {
    const left = this.#split(text)
      .map((word) => ({ word, problem: this.#take(word, guess) }))
      .filter(({ problem }) => problem);
    this.#type(left.map(({ word }) => word).join(", "), false);
    this.problem = left.map(({ problem }) => problem).join("; ") || null;
  }

  view(props) {
    const { id } = this.#options;
    const suggestions = this.#open ? this.#suggestions() : [];
    const marked = suggestions.indexOf(this.#marked);
    const option = (name, index) =>
      h(
        "li",
        {
          key: name,
          id: `${id}-${index}`,
          role: "option",
          "aria-selected": index === marked,
          onclick: () => this.#choose(name),
        },
        name,
      );
    const input = h("input", {
      id,
      role: "combobox",
      value: this.text,
      autocomplete: "off",
      autocapitalize: "off",
      spellcheck: "false",
      "aria-autocomplete": "list",
      "aria-controls": `${id}-suggestions`,
      "aria-expanded": suggestions.length > 0,
      "aria-activedescendant": marked < 0 ? null : `${id}-${marked}`,
      "aria-invalid": Boolean(this.problem),
      oninput: (event) => this.#type(event.target.value, true),
      onclick: () => this.#type(this.text, true),
      onkeydown: (event) => this.#key(event),
      ...props,
    });
    const keepFocus = (event) => event.preventDefault();
    const list = { id: `${id}-suggestions`, role: "listbox", tabindex: -1, onmousedown: keepFocus };
    return [input, suggestions.length > 0 && h("ul.suggestions", list, suggestions.map(option))];
  }

  #type(text, open) {
    [this.text, this.problem, this.#open, this.#marked] = [text, null, open, null];
    update();
  }

  #key(event) {
    if (event.isComposing) return;
    if (event.key in STEPS) this.#step(STEPS[event.key]);
    else if (event.key === "Enter" && this.#marked) this.#choose(this.#marked);
    else if (event.key === "Enter") this.accept({ guess: true });
    else if (event.key === "Escape" && (this.#open || this.text)) this.clear();
    else return;
    event.preventDefault();
  }

  #step(by) {
    const suggestions = this.#suggestions();
    const from = suggestions.indexOf(this.#marked);
    const to = (Math.max(from, by > 0 ? -1 : 0) + by + suggestions.length) % suggestions.length;
    [this.#open, this.#marked] = [true, suggestions[to]];
    update();
    const marked = () => document.getElementById(`${this.#options.id}-${to}`);
    queueMicrotask(() => marked()?.scrollIntoView({ block: "nearest" }));
  }

  #choose(name) {
    const before = this.text.slice(0, this.text.length - this.#lastWord().length);
    this.accept({ text: before });
    this.problem = this.#options.take(name) ?? this.problem;
  }

  /** A name may have a comma or a space in it, so the text is divided only where it has to be. */
  #split(text) {
    const isKnown = (word) => this.#equal(word).length > 0;
    const divided = (part) => {
      const words = part.split(/\s+/);
      return !isKnown(part) && words.every(isKnown) ? words : part;
    };
    if (isKnown(text)) return [text.trim()];
    const parts = text.split(SEPARATOR).map((part) => part.trim());
    return parts.filter(Boolean).flatMap(divided);
  }

  /** Returns why not, if it cannot. */
  #take(word, guess) {
    const [equal, partial] = [this.#equal(word), this.#containing(word)];
    const found = equal.length ? equal : partial;
    if (found.length === 1 && (equal.length || guess)) return this.#options.take(found[0]);
    if (!found.length) return `no site ${hasHosts() ? "or host " : ""}is called “${word}”`;
    const more = found.length > MOST_NAMED ? ["another"] : [];
    const choices = new Intl.ListFormat("en-GB", { type: "disjunction" });
    return `by “${word}”, do you mean ${choices.format([...found.slice(0, MOST_NAMED), ...more])}?`;
  }

  #equal(word) {
    const names = this.#options.names();
    return names.includes(word.trim())
      ? [word.trim()]
      : names.filter((name) => folded(name) === folded(word));
  }

  /** Those that start with it come first. */
  #containing(word) {
    const place = (name) => folded(name).indexOf(folded(word));
    const found = this.#options.names().filter((name) => place(name) >= 0);
    return found.sort((a, b) => Math.sign(place(a)) - Math.sign(place(b)));
  }

  #lastWord() {
    return this.#containing(this.text).length ? this.text : this.text.split(SEPARATOR).at(-1);
  }

  #suggestions() {
    return this.#options.suggested(this.#containing(this.#lastWord())).slice(0, MOST_SUGGESTED);
  }
}
