// What is being looked at. There is one view, so the panes cannot drift apart.

const MOST_ZOOM = 32;
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const wholeView = () => ({ zoom: 1, centre: axes.map((axis) => axis.edges[0] + axis.extent / 2) });

const view = {
  ...wholeView(),
  cut: ownCut, // the one that the slider and the keys move
  showsAll: false,
  cursor: counts.map((count) => count >> 1), // the voxel that every cut passes through
  showsCursor: false,
  pointer: null, // the cut and the point under the mouse
  limits: data.windows[data.window],
  reach: data.reach,
  tool: "browse",
};

const indexOf = (cut) => view.cursor[cut.through.stored];
const shownCuts = () => (view.showsAll ? [cuts[2], cuts[1], cuts[0]] : [view.cut]);

function goTo(cut, index) {
  view.cursor[cut.through.stored] = clamp(index, 0, cut.through.count - 1);
}

function voxelRead() {
  const { pointer } = view;
  return (pointer && voxelAt(pointer.cut, indexOf(pointer.cut), pointer.point)) ?? view.cursor;
}

// The columns in which so many pictures come out largest, and their width.
function bestColumns(count, width, height, aspect, captions = 0) {
  const choices = Array.from({ length: count }, (_, i) => ({
    columns: i + 1,
    size: Math.min(width / (i + 1), (height / Math.ceil(count / (i + 1)) - captions) * aspect),
  }));
  return choices.reduce((best, each) => (each.size > best.size ? each : best));
}

// A tile is the part of a pane that shows one cut. Its scale is in screen pixels a millimetre.
function tilesIn(paneWidth, paneHeight) {
  const shown = shownCuts();
  const { columns } = bestColumns(shown.length, paneWidth, paneHeight, 1);
  const [width, height] = [paneWidth / columns, paneHeight / Math.ceil(shown.length / columns)];
  return shown.map((cut, i) => ({
    cut,
    corner: [(i % columns) * width, Math.floor(i / columns) * height],
    size: [width, height],
    scale: view.zoom * Math.min(width / cut.sides[0].extent, height / cut.sides[1].extent),
  }));
}

const toScreen = ({ cut, corner, size, scale }, point) =>
  point.map((mm, side) => corner[side] + size[side] / 2 + (mm - view.centre[cut.within[side]]) * scale);

const fromScreen = ({ cut, corner, size, scale }, at) =>
  at.map((pixel, side) => view.centre[cut.within[side]] + (pixel - corner[side] - size[side] / 2) / scale);

function centreOn(cut, point) {
  cut.sides.forEach(({ edges }, side) => {
    view.centre[cut.within[side]] = clamp(point[side], edges[0], edges.at(-1));
  });
}

const centreOf = (cut) => cut.within.map((index) => view.centre[index]);

// Moves the image so that what was at one point is at the other.
function pan(cut, from, to) {
  centreOn(cut, centreOf(cut).map((mm, side) => mm + from[side] - to[side]));
}

// The point stays where it is on the screen.
function zoomAbout(cut, point, factor) {
  const zoom = clamp(view.zoom * factor, 1, MOST_ZOOM);
  centreOn(cut, centreOf(cut).map((mm, side) => point[side] + ((mm - point[side]) * view.zoom) / zoom));
  Object.assign(view, zoom === 1 ? wholeView() : { zoom });
}

const fixed = (value, decimals) => (Number(value.toFixed(decimals)) + 0).toFixed(decimals);
const inUnits = (value, decimals = 0) => (data.unit === "HU" ? fixed(value, decimals) : value.toPrecision(3));
// Micro-CT needs more decimals than a patient does.
const MM_DECIMALS = Math.max(1, Math.ceil(-Math.log10(data.pixelSize)));

const numberOf = (stored, index) => (stored === 2 ? data.sliceNumbers[index] : index);
const sliceName = ({ through: { stored } }, index) => `${["column", "row", "slice"][stored]} ${numberOf(stored, index)}`;

function sliceInWords(cut, index) {
  const { stored, count } = cut.through;
  const middle = counts.map((each, axis) => (axis === stored ? index : axis === 2 ? each >> 1 : (each - 1) / 2));
  const place = `, ${"xyz"[cut.number]} = ${fixed(inPatient(middle)[cut.number], MM_DECIMALS)} mm`;
  const range = `(${numberOf(stored, 0)} to ${numberOf(stored, count - 1)})`;
  return `${sliceName(cut, index)} ${range}${data.isPlaced ? place : ""}`;
}
