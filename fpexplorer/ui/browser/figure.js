// The figures that wire.py sends, as numbers.

const LONGEST_GLIDE = 0.5; // in the cloud's spreads, beyond the move of the whole cloud

/**
 * The inverse of `packed` in wire.py.
 * @param {Packed} packed
 */
export function unpack(packed) {
  if (packed instanceof Float64Array) return packed;
  const { offset, float32 } = packed;
  const text = atob(float32);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const values = new Float64Array(new Float32Array(bytes.buffer));
  if (offset) for (let i = 0; i < values.length; i++) values[i] += offset;
  return values;
}

/**
 * @param {Figure<Packed>} figure
 * @returns {Figure}
 */
export function unpackFigure(figure) {
  const marks = figure.marks.map((mark) => ({ ...mark, x: unpack(mark.x), y: unpack(mark.y) }));
  return { ...figure, marks, image: figure.image && { ...figure.image, values: unpack(figure.image.values) } };
}

/** @param {Float64Array} values */
function meanAndSpread(values) {
  const mean = values.reduce((sum, value) => sum + value, 0) / values.length;
  return [mean, Math.sqrt(values.reduce((sum, value) => sum + (value - mean) ** 2, 0) / values.length)];
}

/**
 * Samples between two times. The same noise may give a sample in another well at the later time. Such a sample hops,
 * since on its way it would show mass where there is none.
 * @param {Mark} before
 * @param {Mark} after
 * @param {number} share
 */
function dotsBetween(before, after, share) {
  const axes = [
    [before.x, after.x],
    [before.y, after.y],
  ].map(([from, to]) => {
    const [[first, firstSpread], [last, lastSpread]] = [from, to].map(meanAndSpread);
    return { from, to, shift: last - first || 0, reach: LONGEST_GLIDE * Math.max(firstSpread, lastSpread) };
  });
  const hops = (i) => axes.some(({ from, to, shift, reach }) => Math.abs(to[i] - from[i] - shift) > reach);
  const [x, y] = axes.map(({ from, to, shift }) =>
    from.map((value, i) => value + share * shift + (hops(i) ? Math.round(share) : share) * (to[i] - value - shift)),
  );
  return { x, y };
}

/**
 * The figure between two times. What cannot glide comes from the nearer one.
 * @param {Figure} before
 * @param {Figure} after
 * @param {number} share
 * @returns {Figure}
 */
export function between(before, after, share) {
  const mix = (a, b) => a.map((value, i) => value + share * (b[i] - value));
  const nearer = share < 0.5 ? before : after;
  const marks = nearer.marks.map((mark) => {
    const [a, b] = [before, after].map((figure) => figure.marks.find((other) => other.name === mark.name));
    if (!(mark.glides && a && b && a.x.length === b.x.length)) return mark;
    return { ...mark, ...(mark.shape === "dots" ? dotsBetween(a, b, share) : { x: mix(a.x, b.x), y: mix(a.y, b.y) }) };
  });
  return { ...nearer, marks };
}
