// Recorded paths, played with short trails on a canvas over the main picture.

import { fitCanvas } from "./dots.js";
import { unpack } from "./figure.js";
import { MARK_FONT } from "./tile.js";

const TRAIL_FRAMES = 9;
const TRAIL_LENGTH = 0.2; // of the plot's height, at most, or quick particles would scribble over the cloud
const AFTERGLOW_FRAMES = 12; // an absorbed particle leaves a ring for this long
const FADE_FRAMES = 6;
const LEAP = 0.45; // a step longer than this share of the plot is a wrap round a period, or a reset
const ABSORBED_COLOUR = "#e0442e"; // that of an absorbing wall
const RADIUS = 2.8; // of a particle, in pixels
const PILE = 5; // on a line the particles keep to lanes up to this many radii above the ground, so that few are hidden
const GOLDEN = 0.618034; // spreads the particles' phases and lanes evenly

/** @typedef {import("./tile.js").Tile} Tile */

/**
 * The height of the potential's outline, whose points between its two corners are evenly spaced.
 * @param {Mark} ground
 * @param {number} at
 */
function groundAt({ x, y }, at) {
  const last = x.length - 2;
  const place = 1 + Math.min(Math.max((at - x[1]) / (x[last] - x[1]), 0), 1) * (last - 1);
  const before = Math.min(Math.floor(place), last - 1);
  return y[before] + (place - before) * (y[before + 1] - y[before]);
}

export class Particles {
  /** @type {Paths} */ paths = null;
  /** @type {Point[]} where they were last drawn, in pixels */ heads = [];
  painted = 0; // how many frames have been drawn
  canvas = Object.assign(document.createElement("canvas"), { className: "paths", particles: this });

  /** @param {import("./page.js").Page} page */
  constructor(page) {
    this.page = page;
  }

  get moving() {
    return Boolean(this.paths);
  }

  /** @param {PackedPaths} packed */
  receive(packed) {
    const began = this.paths?.began ?? performance.now(); // so that a newer recording does not fade in again
    this.paths = null;
    if (!packed) return;
    const [x, y] = packed.columns.map(unpack);
    const lives = Array.from({ length: packed.count }, (_, i) => {
      const gone = x.subarray(i * packed.frames, (i + 1) * packed.frames).findIndex(Number.isNaN);
      return gone < 0 ? packed.frames : gone;
    });
    this.paths = { ...packed, x, y, lives, began };
  }

  /** @param {Tile} tile */
  draw(tile, now, fraction) {
    if (!tile?.view) return this.canvas.remove();
    const holder = tile.part(".plot");
    if (this.canvas.parentNode !== holder) holder.append(this.canvas);
    const pen = fitCanvas(this.canvas).getContext("2d");
    pen.reset();
    pen.scale(devicePixelRatio, devicePixelRatio);
    const { x, y, width, height } = tile.view.frame.bbox;
    pen.rect(x, y, width, height);
    pen.clip();
    this.heads = [];
    this.ground = tile.figure.marks.find((mark) => mark.name === "ground");
    if (this.paths) this.play(pen, tile, now, fraction);
    this.painted += 1;
  }

  /** A steady state's particles each loop by themselves, so that they never all begin again at once. */
  play(pen, tile, now, fraction) {
    const { frames, lives, timed, began, seconds } = this.paths;
    const clock = timed ? fraction * (frames - 1) : (Math.max(now - began, 0) / 1000 / seconds) * frames;
    lives.forEach((life, i) => {
      const period = life < frames ? life + AFTERGLOW_FRAMES : frames - 1;
      const moment = timed ? clock : (clock + ((i * GOLDEN) % 1) * period) % period;
      pen.globalAlpha = timed ? 1 : Math.max(0, Math.min(1, Math.min(moment, clock, period - moment) / FADE_FRAMES));
      if (life) this.paint(pen, tile, i, moment);
    });
  }

  /**
   * Particle `i` at a `moment` in frames: its head and in a plane its trail, or a widening ring once it is absorbed.
   * @param {CanvasRenderingContext2D} pen
   * @param {Tile} tile
   */
  paint(pen, tile, i, moment) {
    const { x, y, frames, lives } = this.paths;
    const { x_scale, y_scale, bbox } = tile.view.frame;
    const size = this.page.style.size / MARK_FONT;
    const lane = RADIUS * size * (1.3 + PILE * ((i * GOLDEN) % 1));
    const height = (across) => (this.ground ? groundAt(this.ground, x_scale.invert(across)) : 0);
    const onGround = (across) => [across, y_scale.compute(height(across)) - lane];
    const at = (k) => {
      const across = x_scale.compute(x[i * frames + k]);
      return y ? [across, y_scale.compute(y[i * frames + k])] : onGround(across);
    };
    const leaps = (a, b) => Math.abs(a[0] - b[0]) > LEAP * bbox.width || Math.abs(a[1] - b[1]) > LEAP * bbox.height;
    const last = Math.min(Math.floor(moment), lives[i] - 1);
    let head = at(last);
    if (lives[i] < frames && moment >= lives[i]) {
      const age = (moment - lives[i]) / AFTERGLOW_FRAMES;
      if (age >= 1) return;
      pen.globalAlpha = 1 - age;
      Object.assign(pen, { strokeStyle: ABSORBED_COLOUR, lineWidth: 2 * size });
      pen.beginPath();
      pen.arc(head[0], head[1], (3 + 8 * age) * size, 0, 2 * Math.PI);
      return pen.stroke();
    }
    if (last + 1 < lives[i] && !leaps(head, at(last + 1))) {
      const next = at(last + 1);
      head = head.map((value, axis) => value + (moment - last) * (next[axis] - value));
      if (!y) head = onGround(head[0]);
    }
    const opacity = pen.globalAlpha;
    Object.assign(pen, { strokeStyle: this.page.style.ink, fillStyle: this.page.style.ink });
    let point = head;
    let left = TRAIL_LENGTH * bbox.height;
    for (let k = last; y && k >= 0 && k > last - TRAIL_FRAMES && !leaps(point, at(k)); k--) {
      left -= Math.hypot(at(k)[0] - point[0], at(k)[1] - point[1]);
      if (left < 0) break;
      const strength = 1 - (moment - k) / (TRAIL_FRAMES + 1);
      pen.globalAlpha = 0.55 * opacity * Math.max(strength, 0);
      pen.lineWidth = (0.5 + 1.5 * strength) * size;
      pen.beginPath();
      pen.moveTo(point[0], point[1]);
      point = at(k);
      pen.lineTo(point[0], point[1]);
      pen.stroke();
    }
    pen.globalAlpha = opacity;
    pen.beginPath();
    pen.arc(head[0], head[1], RADIUS * size, 0, 2 * Math.PI);
    pen.fill();
    this.heads.push(head);
  }
}
