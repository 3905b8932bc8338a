// What the server sends, for the type check. plots/figure.py, ui/screen.py and ui/particles.py say what each means.

/** BokehJS, which the page's host has loaded. */
// biome-ignore lint/suspicious/noExplicitAny: its models are looked up by name
declare const Bokeh: any;
type BokehModel = typeof Bokeh;

type Limits = [number, number];
type Point = number[];
type Packed = { offset: number; float32: string } | Float64Array;

interface PlotAxis {
  label: string;
  limits: Limits;
  log: boolean;
  whole: boolean;
  positive: boolean;
}

interface Mark<Numbers = Float64Array> {
  name: string;
  shape: "dots" | "line" | "area";
  x: Numbers;
  y: Numbers;
  colour: string;
  size: number;
  opacity: number;
  dashed: boolean;
  unlisted: boolean;
  glides: boolean;
  reading: [number, number];
}

interface Picture<Numbers = Float64Array> {
  values: Numbers;
  shape: [number, number];
  limits: Limits;
  colours: string[];
  scaled: boolean;
}

interface Figure<Numbers = Float64Array> {
  title: string;
  across: PlotAxis;
  up: PlotAxis;
  marks: Mark<Numbers>[];
  image: Picture<Numbers> | null;
  note: string;
  square: boolean;
}

type Drawing = Figure<Packed> | { film: Figure<Packed>[] };

interface Layout {
  tiles: Record<string, string>;
  staged: string[];
  main: string | null;
  entry: number;
  against: string;
  cursor: number | null;
  pinned: string;
  particles: boolean;
  timed: boolean;
  end: number | null;
  fractions: number[];
  fraction: number;
}

interface PackedPaths {
  columns: Packed[];
  frames: number;
  count: number;
  seconds: number;
  timed: boolean;
}

interface Paths extends PackedPaths {
  x: Float64Array;
  y?: Float64Array;
  lives: number[];
  began: number;
}

// biome-ignore lint/suspicious/noExplicitAny: a part's name says what it holds
type Parts = Record<string, any>;

/** Whatever answers the visitor's acts: Python, or a recording. */
interface Host {
  whole: boolean;
  recorded: boolean;
  act(name: string, key: string, value: string): void;
}

interface HTMLInputElement {
  /** When the hand last moved this slider. */
  touched?: number;
}
