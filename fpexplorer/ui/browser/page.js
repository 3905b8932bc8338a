// The page: it takes the frames that board.py sends, and keeps the plots and the particles moving.

const PAINT_MILLISECONDS = 1000 / 30;
const MOST_BEHIND = 2; // frames that are made up for after a slow one
const HELLO_MILLISECONDS = 500;
const PATIENT_HELLOS = 12; // after these a notebook's page says that it waits
const MOST_HELLOS = 240; // two minutes' worth
const SHELL = `
  <header data-region="head"></header>
  <aside>
    <section class="equation" data-region="equation"></section>
    <section class="sliders" data-region="sliders"></section>
    <section class="folded" data-region="folded"></section>
  </aside>
  <main>
    <nav role="tablist" data-region="tabs"></nav>
    <section class="transport" data-region="transport"></section>
    <section class="options"><div class="clock" hidden></div><div data-region="options"></div></section>
    <section class="tiles"><div class="stage"></div><div class="beside"></div></section>
    <section class="page" data-region="page"></section>
    <section class="verdict" data-region="verdict"></section>
  </main>
  <p class="lost" role="alert" hidden></p>`;

class Page {
  constructor(model, element) {
    Object.assign(this, { model, whole: model.whole_page, tiles: new Map(), saved: new Set(), due: 0 });
    element.innerHTML = '<div class="frame"><div></div></div>';
    this.root = element.firstChild.firstChild;
    this.root.className = `explorer ${this.whole ? "whole" : "embedded"}`;
    this.root.dataset.lmSuppressShortcuts = true;
    this.root.innerHTML = SHELL;
    this.part = (selector) => this.root.querySelector(selector);
    this.clock = new Clock(this);
    this.particles = new Particles(this);
    listen(this);
    this.setTheme(this.preferredTheme(), false);
    new ResizeObserver(() => this.restyle()).observe(this.root);
    if (this.whole) this.takeWindow();
  }

  act(name, key = "", value = "") {
    this.model.send_msg([name, String(key), String(value)]);
  }

  takeWindow() {
    if (!document.querySelector("meta[name=viewport]")) {
      document.head.insertAdjacentHTML("beforeend", '<meta name="viewport" content="width=device-width, initial-scale=1">');
    }
    addEventListener("popstate", () => this.act("visit", "", location.search));
  }

  preferredTheme() {
    if (!this.whole) return document.body.dataset.jpThemeLight === "false" ? "dark" : "light";
    const asked = new URLSearchParams(location.search).get("theme") ?? localStorage.getItem("fpexplorer theme");
    return asked ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
  }

  setTheme(theme, chosen) {
    this.root.dataset.theme = theme;
    if (chosen && this.whole) localStorage.setItem("fpexplorer theme", theme);
    this.restyle();
  }

  restyle() {
    const { color, fontSize, fontFamily } = getComputedStyle(this.root);
    const style = { ink: color || "black", size: parseFloat(fontSize) || 14, font: fontFamily || "sans-serif" };
    if (JSON.stringify(style) !== JSON.stringify(this.style)) this.tiles.forEach((tile) => (tile.stale = true));
    this.style = style;
    this.wake();
  }

  receive({ number, parts }) {
    if (parts.layout) this.arrange(parts.layout);
    for (const [label, content] of Object.entries(parts)) {
      const [, kind, name] = label.match(/(\w+) ?(.*)/);
      if (kind === "region") morph(this.part(`[data-region=${name}]`), content.trim());
      if (kind === "figure") this.tiles.get(name)?.receive(content);
      if (kind === "particles") this.particles.wandering = unpackRecording(content);
      if (kind === "released") this.release(content);
      if (kind === "address" && this.whole) this.keepAddress(content);
      if (kind === "file") this.saveOnce(name, content);
    }
    showLink(this);
    if (this.selectBox && this.opened) {
      this.part(".box textarea")?.select(); // after New, so that typing replaces the blank equation
      this.selectBox = false;
    }
    if (this.dominant?.film && this.unplayed) {
      this.unplayed = false;
      if (!matchMedia("(prefers-reduced-motion)").matches) this.clock.play(false, 0);
    }
    this.opened = false;
    this.unseen = number;
    if (document.hidden) this.confirm();
    this.wake();
  }

  /** The server sends the next frame only after this, so frames never pile up in a slow browser. */
  confirm() {
    if (this.unseen) this.act("seen", "", this.unseen);
    this.unseen = 0;
  }

  /** A part is sent again until its frame is confirmed. */
  saveOnce(label, [name, base64]) {
    if (!this.saved.has(label)) saveFile(name, base64);
    this.saved.add(label);
  }

  release(recording) {
    this.particles.released = unpackRecording(recording);
    if (recording?.timed) this.clock.play(false, 0);
  }

  arrange(layout) {
    this.opened = layout.entry !== this.layout?.entry;
    this.unplayed ||= this.opened;
    this.firstEntry ??= layout.entry;
    this.layout = layout;
    if (this.opened) this.tiles.forEach((tile) => tile.view?.reset());
    this.shown = Object.keys(layout.tiles).map((name, index) => {
      if (!this.tiles.has(name)) this.tiles.set(name, new Tile(name, this));
      const tile = this.tiles.get(name);
      Object.assign(tile, { dominant: !index && !layout.grid, stale: true });
      const holder = this.part(tile.dominant ? ".stage" : ".beside");
      if (tile.element.parentNode !== holder) holder.append(tile.element);
      tile.element.style.order = index;
      tile.element.dataset.place = index;
      return tile;
    });
    for (const tile of this.tiles.values()) {
      tile.element.hidden = !this.shown.includes(tile);
      if (tile.element.hidden && tile.enlarged) tile.enlarged = false;
    }
    this.dominant = this.shown.find((tile) => tile.dominant);
    const tiles = this.part(".tiles");
    tiles.hidden = !this.shown.length;
    tiles.dataset.beside = this.shown.length - Boolean(this.dominant);
    tiles.classList.toggle("grid", layout.grid);
    this.clock.follow(layout, this.opened);
  }

  /** Each problem that is opened gets an entry in the history, and a slider only changes the present entry. */
  keepAddress({ query, entry, fresh }) {
    const further = fresh && entry !== (this.addressEntry ?? this.firstEntry);
    this.addressEntry = entry;
    if (query !== location.search) history[further ? "pushState" : "replaceState"](null, "", location.pathname + query);
  }

  wake() {
    this.request ||= requestAnimationFrame((now) => this.paint(now));
  }

  /** At most one plot is built in a turn, so that the dominant one is seen first. */
  paint(now) {
    this.request = 0;
    if (!this.layout || this.removed) return;
    if (now < this.due) return this.wake();
    this.due = Math.max(this.due, now - MOST_BEHIND * PAINT_MILLISECONDS) + PAINT_MILLISECONDS;
    this.clock.tick(now);
    const unbuilt = this.shown.find((tile) => {
      const built = tile.document;
      tile.draw(this.clock.fraction);
      return tile.document && (!built || !tile.view);
    });
    this.particles.draw(this.dominant, now, this.clock.fraction);
    if (!unbuilt) this.confirm();
    const wandering = this.particles.moving && !this.layout.end;
    if (unbuilt || wandering || this.clock.playing || this.again) this.wake();
    this.again = Boolean(unbuilt);
  }

  lose(words) {
    Object.assign(this.part(".lost"), { textContent: words, hidden: !words });
    for (const part of this.root.querySelectorAll("aside, main")) part.inert = Boolean(words);
  }
}

export function render({ model, el, view }) {
  const page = new Page(model, el);
  const first = JSON.parse(model.frame);
  page.receive(first);
  let hellos = 0;
  const greet = () => {
    page.act("hello", "", first.whole ? first.number : "");
    if (++hellos === PATIENT_HELLOS && !model.served) {
      page.lose("Waiting for Python. Run this cell again if its kernel has ended. VS Code and Colab need the package jupyter_bokeh.");
    }
    if (hellos > MOST_HELLOS) clearInterval(greeting);
  };
  const greeting = model.served ? 0 : setInterval(greet, HELLO_MILLISECONDS); // a notebook may drop an early message
  greet();
  model.on("frame", () => {
    clearInterval(greeting);
    page.lose("");
    page.receive(JSON.parse(model.frame));
  });
  view.model.document.on_event("connection_lost", () => {
    page.lose("The server has stopped, or cannot be reached. Reload the page when it is back: the address holds your problem.");
  });
  view.model.document.on_event("client_reconnected", () => {
    page.lose("");
    page.act("hello");
  });
  model.on("remove", () => {
    clearInterval(greeting);
    page.removed = true;
    page.tiles.forEach((tile) => tile.dispose());
  });
}
