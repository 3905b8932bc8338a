// One figure of plots/figure.py as a Bokeh plot, which is built once and then fed new numbers. That keeps the zoom.

import { Dots } from "./dots.js";
import { between, unpackFigure } from "./figure.js";
import { morph } from "./morph.js";

const NEUTRAL = "#8a9199";
const CURSOR = "#cc5fa0"; // the line at a slider's value
const DASHES = [6, 4];
export const MARK_FONT = 15; // the font size in pixels that the marks' sizes are meant for
const LABEL_GAP = 6; // pixels between tick labels; a narrow plot leaves some out
// Only the first figure that has one of these marks lists it.
const SHARED_KEYS = ["learned", "reference", "pinned", "absorbing wall", "reflecting wall", "implied wall"];
// The body of a tick formatter. The room under a density has no labels, and a wide logarithmic axis has powers of ten.
const SHORT_TICKS = `
  const value = Number(tick.toPrecision(10));
  const extreme = (number) => number && (Math.abs(number) < 1e-3 * 0.999 || Math.abs(number) >= 1e6);
  const power = Math.log10(value);
  if (log && Number.isInteger(power) && ticks.some(extreme)) {
    return "10" + [...String(power)].map((sign) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[sign] ?? "⁻").join("");
  }
  if (value < 0 && positive) return "";
  if (!log && Math.abs(value) < 1e-9 * Math.abs(ticks[1] - ticks[0])) return "0";
  return (extreme(value) ? value.toExponential().replace("+", "") : String(value)).replace(/-/g, "−");`;

const HINT = "Drag across the plot to zoom, and double-click to see all again.";
const SLIDE_BUTTONS = (name) =>
  ["PNG", "SVG"].map(
    (format) => `<button type="button" data-act="slide file"
  data-key="${name}" value="${format}" title="Save it for a slide, with its legend and the equation.">${format}</button>`,
  );
const STARTING = `<span>Click to flow, or <button type="button" data-local="paint" aria-pressed="false"
  title="Drag in the picture to draw a start, and watch it flow in time. A click starts from one point.">paint a start</button></span>`;
const PARTICLES = `<button type="button" class="key particles" data-act="particles"
  title="These follow the equation itself, and are not learned. Click here to switch them off or on.">simulated particles</button>`;

const bokeh = (name, attributes) => new Bokeh.Models[name](attributes);
const columns = (...names) => Object.fromEntries(names.map((name) => [name, { field: name }]));

/**
 * @param {Mark} mark
 * @returns {[string, object]}
 */
function glyphOf(mark, scale) {
  const { colour, opacity } = mark;
  const filled = { ...columns("x", "y"), fill_color: colour, fill_alpha: opacity, line_color: null };
  if (mark.shape === "dots") return ["Scatter", { ...filled, size: mark.size * scale }];
  if (mark.shape === "area") return ["Patch", filled];
  const line = {
    line_color: colour,
    line_alpha: opacity,
    line_width: mark.size * scale,
    line_dash: mark.dashed ? DASHES : [],
  };
  return ["Line", { ...columns("x", "y"), ...line }];
}

export class Tile {
  /** @type {Figure} as it was last drawn */ figure;
  /** @type {Figure} */ still;
  /** @type {Figure[]} */ film;
  /** @type {Map<string, BokehModel>} */ layers = new Map();
  dots = new Dots();
  staged = false;
  stale = true;

  /**
   * @param {string} name
   * @param {import("./page.js").Page} page
   */
  constructor(name, page) {
    this.name = name;
    this.page = page;
    const live = !page.host.recorded;
    this.element = document.createElement("figure");
    Object.assign(this.element, { tile: this }); // for whoever drives the page from outside
    this.element.innerHTML = `<figcaption><b></b><span class="tools">
      <button type="button" data-local="explain" title="What this figure shows.">?</button>
      <button type="button" data-local="enlarge" title="Show this figure alone, or all of them again.">Enlarge</button>
      ${live ? SLIDE_BUTTONS(name).join("") : ""}
      </span><span class="legend"></span></figcaption>
      <div class="plot"><div></div></div>
      ${name === page.layout.main ? `<p class="starting">${live ? STARTING : ""}${PARTICLES}</p>` : ""}
      <p class="note"></p><p class="explanation" data-local="explain" hidden></p>`;
    this.element.addEventListener("dblclick", () => this.view?.reset());
  }

  /** @returns {HTMLElement} */
  part(selector) {
    return this.element.querySelector(selector);
  }

  get enlarged() {
    return this.element.classList.contains("enlarged");
  }

  set enlarged(wanted) {
    this.element.classList.toggle("enlarged", wanted);
    this.part("[data-local=enlarge]").textContent = wanted ? "Shrink" : "Enlarge";
    this.stale = true;
  }

  /** Whether it has the room for full-size marks and labels. */
  get large() {
    return this.staged || this.enlarged || this.page.shown.length <= 2;
  }

  /** Of the marks' sizes. */
  get scale() {
    return (this.page.style.size / MARK_FONT) * (this.large ? 1 : 0.85);
  }

  /** The tiles after this one, whose legends leave out what this one lists. */
  get later() {
    return this.page.shown.slice(this.page.shown.indexOf(this) + 1);
  }

  /** @param {Drawing} drawing */
  receive(drawing) {
    this.film = "film" in drawing ? drawing.film.map(unpackFigure) : null;
    this.still = "film" in drawing ? null : unpackFigure(drawing);
    this.stale = true;
  }

  /** Draws it if it has changed. A film is drawn at this fraction of the end time. */
  draw(fraction) {
    const stamping = Boolean(this.film && this.view && this.page.clock.playing);
    if (!this.stale && stamping === this.stamping && !(this.film && fraction !== this.fraction)) return;
    this.stamping = stamping;
    const figure = this.film ? this.frameAt(fraction) : this.still;
    if (!figure) return;
    if (this.stale || figure.title !== this.figure.title) this.describe(figure);
    if (figure.marks.length !== this.figure?.marks.length) for (const tile of this.later) tile.stale = true;
    this.stale = false;
    this.fraction = fraction;
    const empty = !figure.marks.length && !figure.image;
    this.element.classList.toggle("empty", empty);
    if (!empty) this.feed(figure);
    this.figure = figure;
  }

  frameAt(fraction) {
    const { fractions } = this.page.layout;
    const after = Math.max(
      1,
      fractions.findIndex((other) => other >= fraction - 1e-9),
    );
    const share = (fraction - fractions[after - 1]) / (fractions[after] - fractions[after - 1]);
    const { across, up } = this.film.at(-1);
    return { ...between(this.film[after - 1], this.film[after], Math.min(share, 1)), across, up };
  }

  /** @param {Figure} figure */
  describe(figure) {
    const write = (selector, words) => {
      if (this.part(selector).textContent !== words) this.part(selector).textContent = words;
    };
    write("b", figure.title);
    write(".note", figure.note);
    write(".explanation", `${this.page.layout.tiles[this.name]} ${HINT}`);
    const before = this.enlarged ? [] : this.page.shown.slice(0, this.page.shown.indexOf(this));
    const explained = before.flatMap((tile) => tile.figure?.marks ?? []).map((mark) => mark.name);
    const repeats = (mark) => SHARED_KEYS.includes(mark.name) && explained.includes(mark.name);
    const listed = figure.marks.filter((mark) => !mark.unlisted && !repeats(mark));
    const legend = document.createElement("span");
    for (const mark of listed) {
      const entry = legend.appendChild(document.createElement("span"));
      entry.className = `key ${mark.shape}`;
      entry.style.setProperty("--colour", mark.colour);
      entry.textContent = mark.name === "pinned" ? `pinned: ${this.page.layout.pinned}` : mark.name;
    }
    this.part(".particles")?.setAttribute("aria-pressed", String(this.page.layout.particles));
    morph(this.part(".legend"), legend.innerHTML);
  }

  /** The axes follow two unseen points at the corners, which lets Bokeh keep a zoom and match two scales. */
  build(figure) {
    this.dispose();
    const corners = bokeh("GlyphRenderer", {
      data_source: bokeh("ColumnDataSource", { data: { x: figure.across.limits, y: figure.up.limits } }),
      glyph: bokeh("Scatter", { ...columns("x", "y"), fill_color: null, line_color: null }),
    });
    const range = () => bokeh("DataRange1d", { renderers: [corners], range_padding: 0 });
    const scale = (axis) => bokeh(axis.log ? "LogScale" : "LinearScale");
    const zoom = bokeh("BoxZoomTool");
    this.corners = corners;
    this.plot = bokeh("Plot", {
      x_range: range(),
      y_range: range(),
      x_scale: scale(figure.across),
      y_scale: scale(figure.up),
      renderers: [corners],
      sizing_mode: "stretch_both",
      title: null,
      toolbar_location: null,
      toolbar: bokeh("Toolbar", { tools: matchMedia("(pointer: coarse)").matches ? [] : [zoom] }),
      background_fill_color: null,
      border_fill_color: null,
      outline_line_color: NEUTRAL,
      outline_line_alpha: 0.45,
      stylesheets: [".bk-events:focus-visible { outline: none; }"],
      min_border: 6,
      min_border_right: 14,
    });
    this.axes = [figure.across, figure.up].map((axis, dimension) => {
      const ticker = bokeh(axis.log ? "LogTicker" : "BasicTicker", {
        desired_num_ticks: this.staged ? 6 : 4,
        num_minor_ticks: 0,
      });
      if (axis.whole) ticker.min_interval = 1;
      const drawn = bokeh(axis.log ? "LogAxis" : "LinearAxis", {
        ticker,
        formatter: this.formatter(axis.log),
        axis_label_text_font_style: "normal",
        axis_label_standoff: 2,
        axis_line_color: NEUTRAL,
        major_tick_line_color: NEUTRAL,
        major_tick_in: 0,
        major_label_policy: bokeh("NoOverlap", { min_distance: LABEL_GAP }),
      });
      this.plot.add_layout(drawn, dimension ? "left" : "below");
      this.plot.add_layout(bokeh("Grid", { dimension, ticker, grid_line_color: NEUTRAL, grid_line_alpha: 0.16 }));
      return drawn;
    });
    if (figure.image) this.buildImage(figure.image);
    this.cursor = bokeh("Span", { dimension: "height", line_color: CURSOR, line_width: 2, line_dash: DASHES });
    this.plot.add_layout(this.cursor);
    this.document = new (Bokeh.require("document").Document)();
    this.document.add_root(this.plot);
  }

  formatter(log) {
    return bokeh("CustomJSTickFormatter", { code: SHORT_TICKS, args: { log, positive: false } });
  }

  buildImage(image) {
    this.colours = bokeh("LinearColorMapper", { palette: image.colours });
    const glyph = bokeh("Image", { ...columns("image", "x", "y", "dw", "dh"), color_mapper: this.colours });
    const data_source = bokeh("ColumnDataSource", { data: { image: [], x: [], y: [], dw: [], dh: [] } });
    this.picture = bokeh("GlyphRenderer", { glyph, data_source, name: "image" });
    if (!image.scaled) return;
    const ticker = bokeh("BasicTicker", { desired_num_ticks: 4 });
    const look = { width: 9, padding: 6, background_fill_color: null, formatter: this.formatter(false) };
    this.bar = bokeh("ColorBar", { color_mapper: this.colours, ticker, ...look });
    this.plot.add_layout(this.bar, "right");
  }

  /** @param {Figure} figure */
  feed(figure) {
    const shape = [figure.across.log, figure.up.log, figure.image?.colours[0]].join(); // what a built plot cannot change
    const fresh = shape !== this.shape;
    if (fresh) this.build(figure);
    this.shape = shape;
    this.labelAxes(figure);
    this.fitAxes(figure);
    const { against, cursor } = this.page.layout;
    this.cursor.location = figure.across.label === against ? cursor : null;
    if (figure.image) this.feedImage(figure);
    const pictures = figure.image ? [this.picture] : [];
    const renderers = [this.corners, ...pictures, ...figure.marks.map((mark) => this.layer(mark))];
    const ids = (models) => models.map((model) => model.id).join();
    if (ids(renderers) !== ids(this.plot.renderers)) this.plot.renderers = renderers;
    if (fresh) this.mount();
    this.dots.draw(
      this,
      figure.marks.filter((mark) => this.stamps(mark)),
    );
  }

  /** @param {Figure} figure */
  labelAxes(figure) {
    const { ink, size, font } = this.page.style;
    const text = {
      text_color: ink,
      text_font: font,
      text_font_size: `${Math.round(size * (this.large ? 1 : 0.88))}px`,
    };
    const styled = (prefix) => Object.fromEntries(Object.entries(text).map(([key, value]) => [prefix + key, value]));
    [figure.across, figure.up].forEach((axis, i) => {
      this.axes[i].setv({ axis_label: axis.label, ...styled("axis_label_"), ...styled("major_label_") });
    });
    this.bar?.setv(styled("major_label_"));
    this.axes[1].formatter.args = { log: figure.up.log, positive: figure.up.positive };
  }

  /** @param {Figure} figure */
  fitAxes(figure) {
    const corners = { x: figure.across.limits, y: figure.up.limits };
    if (JSON.stringify(corners) !== JSON.stringify(this.corners.data_source.data))
      this.corners.data_source.data = corners;
    this.plot.match_aspect = figure.square;
  }

  /** @param {Figure} figure */
  feedImage({ image, across, up }) {
    const values = Bokeh.require("core/util/ndarray").ndarray(image.values, { dtype: "float64", shape: image.shape });
    const [[left, right], [bottom, top]] = [across.limits, up.limits];
    this.colours.setv({ low: image.limits[0], high: image.limits[1] });
    this.picture.data_source.data = { image: [values], x: [left], y: [bottom], dw: [right - left], dh: [top - bottom] };
  }

  /** @param {Mark} mark */
  stamps(mark) {
    return Boolean(this.stamping && this.view && mark.shape === "dots" && mark.glides);
  }

  /** @param {Mark} mark */
  layer(mark) {
    const { scale } = this;
    const key = [mark.name, mark.shape, mark.colour, mark.dashed, mark.opacity, mark.size * scale].join();
    if (!this.layers.has(key)) {
      const data_source = bokeh("ColumnDataSource", { data: { x: [], y: [] } });
      this.layers.set(
        key,
        bokeh("GlyphRenderer", { glyph: bokeh(...glyphOf(mark, scale)), data_source, name: mark.name }),
      );
    }
    const renderer = this.layers.get(key);
    const source = renderer.data_source;
    const silent = this.stamps(mark);
    const returns = !silent && !renderer.visible;
    if (returns || source.data.x !== mark.x)
      source.setv({ data: { x: mark.x, y: mark.y } }, { check_eq: false, silent });
    renderer.visible = !silent;
    return renderer;
  }

  async mount() {
    const { document: own, plot } = this;
    const holder = document.createElement("div");
    this.part(".plot > div").replaceWith(holder);
    const views = await Bokeh.embed.add_document_standalone(own, holder);
    if (own === this.document) this.view = views.find_one(plot);
  }

  dispose() {
    this.document?.clear();
    const listed = Bokeh.documents.indexOf(this.document);
    if (listed >= 0) Bokeh.documents.splice(listed, 1);
    this.document = this.view = this.bar = this.shape = null;
    this.layers.clear();
  }
}
