// The volumes, which share one grid. A voxel is [column, row, slice], as the files count them.

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const BLANK = -32768;

// They run towards the patient's left, back and feet, as the screen shows them.
const axes = data.axes.map((axis) => {
  const { middles, step } = axis;
  const between = middles.slice(1).map((middle, i) => (middle + middles[i]) / 2);
  const edges = [middles[0] - step / 2, ...between, middles.at(-1) + step / 2];
  return { ...axis, edges, count: middles.length, extent: edges.at(-1) - edges[0] };
});
const counts = [0, 1, 2].map((stored) => axes.find((axis) => axis.stored === stored).count);

// From a voxel's index to its rank along an axis, and back.
const flipped = (axis, index) => (axis.isReversed ? axis.count - 1 - index : index);

function rankAt({ edges }, place) {
  if (!(place >= edges[0] && place < edges.at(-1))) return -1;
  let [low, high] = [0, edges.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (place < edges[middle]) high = middle;
    else low = middle;
  }
  return low;
}

// A cut has the number of the axis that it lies across. A point in it is [across, down], in mm.
const cuts = [[1, 2], [0, 2], [0, 1]].map((within, number) => ({
  number,
  within,
  name: ["sagittal", "coronal", "axial"][number],
  through: axes[number],
  sides: within.map((index) => axes[index]),
}));
const ownCut = cuts.find((cut) => cut.through.stored === 2);

const pointOf = (cut, voxel) => cut.sides.map((axis) => axis.middles[flipped(axis, voxel[axis.stored])]);

function voxelAt(cut, index, point) {
  const voxel = [index, index, index];
  const ranks = cut.sides.map((axis, side) => rankAt(axis, point[side]));
  cut.sides.forEach((axis, side) => (voxel[axis.stored] = flipped(axis, ranks[side])));
  return ranks.includes(-1) ? null : voxel;
}

// In DICOM's coordinates. Each slice has its own, so tilted and uneven series are right too.
const inPatient = ([column, row, slice]) => data.toPatient[slice].map(([a, b, c]) => a * column + b * row + c);

// A volume is a list of slices, which are unpacked when they are first needed.
const panes = data.panes.map((pane) => ({ ...pane, image: [], deviation: pane.hasDeviation ? [] : null }));
const volumes = panes.flatMap((pane) => (pane.deviation ? [pane.image, pane.deviation] : [pane.image]));
const reference = data.hasReference ? panes[0] : null;
const wholeFile = new Promise((resolve) => addEventListener("DOMContentLoaded", resolve));
const isUnpacked = (slice) => volumes[0][slice] !== undefined;

async function unpack(slice) {
  if (!element(`slice-${slice}`)?.nextSibling) await wholeFile;
  const unpacked = await Promise.all(element(`slice-${slice}`).textContent.split(" ").map(unpackOne));
  volumes.forEach((volume, index) => (volume[slice] = unpacked[index]));
}

// The reverse of packing.py.
async function unpackOne(text) {
  const [step, base64] = text.split(":");
  const signs = atob(base64);
  const packed = new Uint8Array(signs.length);
  for (let i = 0; i < signs.length; i++) packed[i] = signs.charCodeAt(i);
  const stream = new Response(packed).body.pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const stored = new Int16Array(bytes.length / 2);
  for (let i = 0, last = 0; i < stored.length; i++) {
    const folded = bytes[i] | (bytes[stored.length + i] << 8);
    stored[i] = last = (last + ((folded >> 1) ^ -(folded & 1))) & 0xffff;
  }
  return { step: Number(step), stored };
}

function valueAt(volume, voxel) {
  const { step, stored } = volume[voxel[2]];
  const value = stored[voxel[1] * counts[0] + voxel[0]];
  return value === BLANK ? NaN : value * step;
}

// A scanner's padding counts as air.
const errorOf = (value, truth) => value - Math.max(truth, data.lowest ?? -Infinity);

// Row by row, as the screen shows them.
function valuesIn(volume, cut, index) {
  const [across, down] = cut.sides;
  const values = new Float32Array(across.count * down.count);
  const voxel = [index, index, index];
  for (let y = 0; y < down.count; y++) {
    voxel[down.stored] = flipped(down, y);
    for (let x = 0; x < across.count; x++) {
      voxel[across.stored] = flipped(across, x);
      values[y * across.count + x] = valueAt(volume, voxel);
    }
  }
  return values;
}
