// Recorded paths, played with short trails on a canvas over the dominant plot.

const TRAIL_FRAMES = 9;
const AFTERGLOW_FRAMES = 12; // an absorbed particle leaves a ring for this long
const FADE_FRAMES = 6;
const LEAP = 0.45; // a step longer than this share of the plot is a wrap round a period, or a reset
const RELEASED_COLOUR = "#d0459b";
const ABSORBED_COLOUR = "#e0442e"; // that of an absorbing wall
const LANE_MARGIN = 0.12; // on a line each particle keeps to a lane, and this share of the strip stays free at each edge
const GOLDEN = 0.618034; // spreads the particles' phases and lanes evenly

function unpackRecording(recording) {
  if (!recording) return null;
  const [x, y] = recording.columns.map(unpack);
  const lives = Array.from({ length: recording.count }, (_, i) => {
    const gone = x.subarray(i * recording.frames, (i + 1) * recording.frames).findIndex(Number.isNaN);
    return gone < 0 ? recording.frames : gone;
  });
  return { ...recording, x, y, lives, began: performance.now() };
}

class Particles {
  constructor(page) {
    this.page = page;
    this.canvas = document.createElement("canvas");
    this.canvas.className = "paths";
    this.canvas.particles = this;
    this.painted = 0; // how many frames have been drawn
  }

  get moving() {
    return Boolean(this.wandering || this.released);
  }

  /** Where a click is, in the plot's own units. Null outside of the axes. */
  placeOf(event, tile) {
    const { left, top } = this.canvas.getBoundingClientRect();
    const [x, y] = [event.clientX - left, event.clientY - top];
    const frame = tile.view?.frame;
    return frame?.bbox.contains(x, y) ? [frame.x_scale.invert(x), frame.y_scale.invert(y)] : null;
  }

  draw(tile, now, fraction) {
    const holder = tile?.part(".plot");
    if (!tile?.view || this.page.layout.particles === null) return this.canvas.remove();
    if (this.canvas.parentNode !== holder) holder.append(this.canvas);
    const pen = fitCanvas(this.canvas).getContext("2d");
    pen.reset();
    pen.scale(devicePixelRatio, devicePixelRatio);
    const { x, y, width, height } = tile.view.frame.bbox;
    pen.rect(x, y, width, height);
    pen.clip();
    if (this.wandering) this.play(pen, tile, this.wandering, this.page.style.ink, now, fraction, true);
    if (this.released) this.play(pen, tile, this.released, RELEASED_COLOUR, now, fraction, false);
    this.painted += 1;
  }

  /** A steady state's particles each loop by themselves, so that they never all begin again at once. */
  play(pen, tile, recording, colour, now, fraction, loops) {
    const { frames, lives, timed } = recording;
    const clock = timed ? fraction * (frames - 1) : (Math.max(now - recording.began, 0) / 1000 / recording.seconds) * frames;
    if (!loops && !timed && clock > frames + AFTERGLOW_FRAMES) this.released = null;
    this.heads = [];
    lives.forEach((life, i) => {
      const period = life < frames ? life + AFTERGLOW_FRAMES : frames - 1;
      const moment = loops && !timed ? (clock + ((i * GOLDEN) % 1) * period) % period : clock;
      const fadeIn = loops ? Math.min(moment, clock) / FADE_FRAMES : 1;
      pen.globalAlpha = timed ? 1 : Math.max(0, Math.min(1, fadeIn, (period - moment) / FADE_FRAMES));
      if (life) this.paint(pen, tile, recording, i, moment, colour);
    });
  }

  /** Particle `i` at a `moment` in frames: its head and its trail, or a widening ring once it is absorbed. */
  paint(pen, tile, { x, y, frames, lives }, i, moment, colour) {
    const { x_scale, y_scale, bbox } = tile.view.frame;
    const floor = y_scale.compute(0);
    const lane = floor + (bbox.bottom - floor) * (LANE_MARGIN + (1 - 2 * LANE_MARGIN) * ((i * GOLDEN) % 1));
    const at = (k) => [x_scale.compute(x[i * frames + k]), y ? y_scale.compute(y[i * frames + k]) : lane];
    const leaps = (a, b) => Math.abs(a[0] - b[0]) > LEAP * bbox.width || Math.abs(a[1] - b[1]) > LEAP * bbox.height;
    const size = this.page.style.size / MARK_FONT;
    const last = Math.min(Math.floor(moment), lives[i] - 1);
    let head = at(last);
    if (lives[i] < frames && moment >= lives[i]) {
      const age = (moment - lives[i]) / AFTERGLOW_FRAMES;
      if (age >= 1) return;
      pen.globalAlpha = 1 - age;
      Object.assign(pen, { strokeStyle: ABSORBED_COLOUR, lineWidth: 2 * size });
      pen.beginPath();
      pen.arc(...head, (3 + 8 * age) * size, 0, 2 * Math.PI);
      return pen.stroke();
    }
    if (last + 1 < lives[i] && !leaps(head, at(last + 1))) {
      const next = at(last + 1);
      head = head.map((value, axis) => value + (moment - last) * (next[axis] - value));
    }
    const opacity = pen.globalAlpha;
    Object.assign(pen, { strokeStyle: colour, fillStyle: colour });
    let point = head;
    for (let k = last; k >= 0 && k > last - (y ? TRAIL_FRAMES : 2) && !leaps(point, at(k)); k--) {
      const strength = 1 - (moment - k) / (TRAIL_FRAMES + 1);
      pen.globalAlpha = 0.55 * opacity * Math.max(strength, 0);
      pen.lineWidth = (0.5 + 1.5 * strength) * size;
      pen.beginPath();
      pen.moveTo(...point);
      point = at(k);
      pen.lineTo(...point);
      pen.stroke();
    }
    pen.globalAlpha = opacity;
    pen.beginPath();
    pen.arc(...head, 2.8 * size, 0, 2 * Math.PI);
    pen.fill();
    this.heads.push(head);
  }
}
