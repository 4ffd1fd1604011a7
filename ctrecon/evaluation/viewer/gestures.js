// What the mouse, the fingers and the keys do to the view. Lengths are in the page's pixels.

const TAP_REACH = 5;
const DRAG_A_SLICE = 12;
const DRAG_A_WIDTH = 300;
// A wheel's notch is more than this. A trackpad sends many small steps, which add up.
const WHEEL_A_SLICE = 50;
const WHEEL_PAUSE_MS = 250;
const ZOOM_STEP = 1.25;
const PAGE_SLICES = 10;

const fingers = new Map();
let drag = null;
let wheel = { rest: 0, time: -Infinity };

const isMeasuring = (tool) => tool === "region" || tool === "ruler";
const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);
const midway = (a, b) => [(a[0] + b[0]) / 2, (a[1] + b[1]) / 2];

function placeOf({ currentTarget, clientX, clientY }) {
  const { x, y } = currentTarget.getBoundingClientRect();
  return [clientX - x, clientY - y];
}

// The tile of that cut, or else the one at that place.
function tileOf(canvas, at, cut) {
  const tiles = tilesIn(canvas.width / devicePixelRatio, canvas.height / devicePixelRatio);
  const holds = ({ corner, size }) => at.every((pixel, side) => pixel >= corner[side] && pixel < corner[side] + size[side]);
  return tiles.find((tile) => (cut ? tile.cut === cut : holds(tile))) ?? tiles[0];
}

function pointAt(event, cut) {
  const at = placeOf(event);
  const tile = tileOf(event.currentTarget, at, cut);
  // A screen pixel shows the voxel at its middle.
  const point = fromScreen(tile, at.map((pixel) => pixel + 0.5 / devicePixelRatio));
  return { cut: tile.cut, point };
}

function setWindow(level, width) {
  view.limits = [level - width / 2, level + width / 2];
  element("window").value = "custom";
}

function press(event) {
  event.currentTarget.focus({ preventScroll: true });
  event.currentTarget.setPointerCapture(event.pointerId);
  const at = placeOf(event);
  if (event.isPrimary) fingers.clear();
  fingers.set(event.pointerId, at);
  unfinished = null;
  if (fingers.size > 1) {
    goTo(view.cut, drag?.index ?? indexOf(view.cut)); // the first finger of a pinch may have slipped
    drag = null;
    return;
  }
  const { cut, point } = (view.pointer = pointAt(event));
  const tool = event.button === 2 || event.shiftKey ? "window" : event.button === 1 ? "pan" : view.tool;
  view.cut = cut;
  drag = { tool, at, point, index: indexOf(cut), limits: view.limits, hasMoved: false };
  if (isMeasuring(tool)) startMeasuring(cut, point);
}

function pinch(event) {
  const before = [...fingers.values()];
  const after = [...fingers.set(event.pointerId, placeOf(event)).values()];
  const tile = tileOf(event.currentTarget, after[0], view.cut);
  const [from, to] = [before, after].map((pair) => fromScreen(tile, midway(...pair)));
  pan(view.cut, from, to);
  zoomAbout(view.cut, from, distance(...after) / distance(...before) || 1);
}

function move(event) {
  if (fingers.size > 1) return fingers.has(event.pointerId) && pinch(event);
  const { cut, point } = (view.pointer = pointAt(event, drag && view.cut));
  const at = placeOf(event);
  if (fingers.has(event.pointerId)) fingers.set(event.pointerId, at);
  if (!drag || !(drag.hasMoved ||= distance(at, drag.at) > TAP_REACH)) return;
  const [right, down] = at.map((pixel, side) => pixel - drag.at[side]);
  const [low, high] = drag.limits;
  if (drag.tool === "browse") goTo(cut, drag.index - Math.trunc(down / DRAG_A_SLICE));
  else if (drag.tool === "pan") pan(cut, drag.point, point);
  else if (drag.tool === "window") {
    setWindow((low + high) / 2 + ((high - low) * down) / DRAG_A_WIDTH, (high - low) * 4 ** (right / DRAG_A_WIDTH));
  } else if (unfinished) stretchTo(point);
}

function release(event) {
  fingers.delete(event.pointerId);
  if (drag && !drag.hasMoved) {
    view.cursor = voxelAt(view.cut, drag.index, drag.point) ?? view.cursor;
    view.showsCursor = true;
  }
  if (drag) finishMeasuring();
  if (event.pointerType !== "mouse") view.pointer = null;
  drag = null;
}

function abandon(event) {
  fingers.delete(event.pointerId);
  drag = unfinished = view.pointer = null;
}

function turnWheel(event) {
  event.preventDefault();
  const { cut, point } = (view.pointer = pointAt(event));
  const turn = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : WHEEL_A_SLICE);
  // A trackpad's pinch comes as Ctrl and the wheel.
  if (event.ctrlKey || event.metaKey) return zoomAbout(cut, point, ZOOM_STEP ** clamp(-turn / 25, -1, 1));
  if (!turn || unfinished) return;
  const rest = wheel.rest + turn;
  // The first of a run always counts, as some mice send a small step for a notch.
  const steps = event.timeStamp - wheel.time > WHEEL_PAUSE_MS || Math.abs(rest) >= WHEEL_A_SLICE;
  if (steps) goTo((view.cut = cut), indexOf(cut) - Math.sign(turn));
  wheel = { rest: steps ? 0 : rest, time: event.timeStamp };
}

function moveCursor(canvas, side, step) {
  const { cut } = view;
  const axis = cut.sides[side];
  view.cursor[axis.stored] = flipped(axis, clamp(flipped(axis, view.cursor[axis.stored]) + step, 0, axis.count - 1));
  Object.assign(view, { pointer: null, showsCursor: true });
  const [point, tile] = [pointOf(cut, view.cursor), tileOf(canvas, [0, 0], cut)];
  if (Math.abs(point[side] - centreOf(cut)[side]) * tile.scale > tile.size[side] / 2) centreOn(cut, point);
  if (unfinished) stretchTo(point);
}

function zoomBy(factor) {
  zoomAbout(view.cut, view.showsCursor ? pointOf(view.cut, view.cursor) : centreOf(view.cut), factor);
}

const ARROWS = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [1, -1], ArrowDown: [1, 1] };
const SLICE_KEYS = {
  ...{ ArrowUp: 1, ArrowRight: 1, PageUp: PAGE_SLICES, End: Infinity },
  ...{ ArrowDown: -1, ArrowLeft: -1, PageDown: -PAGE_SLICES, Home: -Infinity },
};

// Whether the key was ours.
function typeKey({ key, shiftKey }, canvas) {
  if (key in ARROWS && (shiftKey || unfinished)) moveCursor(canvas, ...ARROWS[key]);
  else if (key in SLICE_KEYS && !unfinished) goTo(view.cut, indexOf(view.cut) + SLICE_KEYS[key]);
  else if (key === "+" || key === "=") zoomBy(ZOOM_STEP);
  else if (key === "-") zoomBy(1 / ZOOM_STEP);
  else if (key === "0") Object.assign(view, wholeView());
  else if (key === "Enter" && unfinished) finishMeasuring();
  else if (key === "Enter" && isMeasuring(view.tool)) {
    Object.assign(view, { pointer: null, showsCursor: true });
    startMeasuring(view.cut, pointOf(view.cut, view.cursor));
  } else if (key === "Escape") [unfinished, view.showsCursor] = [null, false];
  else if (key === "Delete" || key === "Backspace") measurements.pop();
  else return false;
  return true;
}
