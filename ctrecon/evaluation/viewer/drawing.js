// Painting a pane: the image, then the letters, the measurements and the cursor.

const GREYS = [[0, 0, 0], [255, 255, 255]];
const BLUE_TO_RED = [[33, 102, 172], [247, 247, 247], [178, 24, 43]];
const HEAT = [[0, 0, 0], [110, 20, 120], [220, 70, 60], [255, 160, 10], [255, 255, 160]];
const OVERLAY_SHARE = 0.75;
const NO_DATA = [24, 32, 56];
const [MARK_COLOUR, MEASURE_COLOUR] = ["#ffd900", "#6fe3a1"];
const FONT = "13px system-ui, sans-serif";

// The colour scales in use, by what they show.
function scales() {
  const { reach, limits } = view;
  const found = { image: { title: `Image, ${data.unit}`, colours: GREYS, limits } };
  if (element("difference").checked) {
    found.difference = { title: `Result minus reference, ${data.unit}`, colours: BLUE_TO_RED, limits: [-reach, reach] };
  }
  if (element("deviation").checked) {
    const title = `${element("deviation-name").textContent} (\u00b1), ${data.unit}`;
    found.deviation = { title, colours: HEAT, limits: [0, reach / 2] };
  }
  return found;
}

const ticksOf = ({ limits: [low, high] }) => [low, (low + high) / 2, high].map((value) => String(Number(value.toPrecision(4))));

function paletteOf(colours) {
  return Uint8ClampedArray.from({ length: 256 * 3 }, (_, i) => {
    const place = (Math.floor(i / 3) / 255) * (colours.length - 1);
    const [low, high] = [Math.floor(place), Math.ceil(place)].map((stop) => colours[stop][i % 3]);
    return low + (high - low) * (place % 1);
  });
}

const subtracts = (pane) => element("difference").checked && pane !== reference;

function layersOf(pane, cut) {
  const [used, index] = [scales(), indexOf(cut)];
  const values = valuesIn(pane.image, cut, index);
  const layers = [{ values, share: 1, ...(subtracts(pane) ? used.difference : used.image) }];
  if (subtracts(pane)) valuesIn(reference.image, cut, index).forEach((truth, i) => (values[i] = errorOf(values[i], truth)));
  if (used.deviation && pane.deviation) {
    layers.push({ values: valuesIn(pane.deviation, cut, index), share: OVERLAY_SHARE, ...used.deviation });
  }
  return layers;
}

// For each of the picture's columns or rows in the image: its voxel, and a neighbour with its weight.
function samplesAlong(tile, side, density) {
  const axis = tile.cut.sides[side];
  const isSmooth = element("smooth").checked;
  const [start, end] = [0, tile.size[side]].map((offset) => Math.round((tile.corner[side] + offset) * density));
  const samples = [];
  for (let pixel = start; pixel < end; pixel++) {
    const place = fromScreen(tile, [(pixel + 0.5) / density, (pixel + 0.5) / density])[side];
    const rank = rankAt(axis, place);
    if (rank < 0) continue;
    const offset = place - axis.middles[rank];
    const other = isSmooth ? clamp(rank + Math.sign(offset), 0, axis.count - 1) : rank;
    samples.push({ pixel, rank, other, weight: other === rank ? 0 : offset / (axis.middles[other] - axis.middles[rank]) });
  }
  return samples;
}

function paintTile({ data: bytes, width }, pane, tile, density) {
  const [columns, rows] = [0, 1].map((side) => samplesAlong(tile, side, density));
  const count = tile.cut.sides[0].count;
  for (const { values, share, colours, limits } of layersOf(pane, tile.cut)) {
    const [palette, low, gain] = [paletteOf(colours), limits[0], 255 / (limits[1] - limits[0])];
    const line = new Float32Array(count);
    for (const row of rows) {
      for (let x = 0; x < count; x++) {
        const own = values[row.rank * count + x];
        line[x] = own + (values[row.other * count + x] - own) * row.weight;
      }
      for (const { pixel, rank, other, weight } of columns) {
        const value = line[rank] + (line[other] - line[rank]) * weight;
        const isBlank = Number.isNaN(value);
        const source = isBlank ? NO_DATA : palette;
        const entry = isBlank ? 0 : 3 * Math.round(clamp((value - low) * gain, 0, 255));
        const at = 4 * (row.pixel * width + pixel);
        for (let i = 0; i < 3; i++) bytes[at + i] += (source[entry + i] - bytes[at + i]) * share;
        bytes[at + 3] = 255;
      }
    }
  }
}

function write(context, text, [x, y], colour, align = "center") {
  Object.assign(context, { font: FONT, textAlign: align, textBaseline: "middle", lineJoin: "round" });
  Object.assign(context, { lineWidth: 3, strokeStyle: "#000", fillStyle: colour });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

// With a dark edge, so that it shows on bone and on air.
function stroke(context, path, colour) {
  for (const [lineWidth, strokeStyle] of [[2.6, "#0009"], [1.2, colour]]) {
    Object.assign(context, { lineWidth, strokeStyle }).stroke(path);
  }
}

function drawLetters(context, { cut, corner: [x, y], size: [width, height] }) {
  const [across, down] = cut.within.map((index) => ["RL", "AP", "SI"][index]);
  const places = [[9, height / 2], [width - 9, height / 2], [width / 2, 10], [width / 2, height - 9]];
  places.forEach(([dx, dy], i) => write(context, (across + down)[i], [x + dx, y + dy], MARK_COLOUR));
}

function drawMeasurement(context, pane, tile, each) {
  const [[x, y], [toX, toY]] = [each.from, each.to].map((point) => toScreen(tile, point));
  let text = `#${each.number} ${spanInWords(each)}`;
  let [path, anchor] = [new Path2D(`M${x} ${y}L${toX} ${toY}`), [(x + toX) / 2, Math.min(y, toY)]];
  if (each.kind === "region") {
    const radius = spanOf(each) * unitSize(each.cut) * tile.scale;
    const { pixels, mean, sd } = statisticsOf(each)[panes.indexOf(pane)];
    text = `#${each.number}`;
    if (pixels && !subtracts(pane)) text += ` ${inUnits(mean, 1)} ${data.unit}, SD ${inUnits(sd, 1)}`;
    [path, anchor] = [new Path2D(), [x, y - radius]];
    path.arc(x, y, radius, 0, 2 * Math.PI);
  } else {
    const angle = Math.atan2(toY - y, toX - x);
    const [dx, dy] = [4 * Math.sin(angle), -4 * Math.cos(angle)];
    for (const [a, b] of [[x, y], [toX, toY]]) path.addPath(new Path2D(`M${a - dx} ${b - dy}L${a + dx} ${b + dy}`));
  }
  stroke(context, path, MEASURE_COLOUR);
  const [left, right] = [tile.corner[0], tile.corner[0] + tile.size[0]];
  const half = Object.assign(context, { font: FONT }).measureText(text).width / 2 + 2;
  const middle = anchor[0] > left && anchor[0] < right ? clamp(anchor[0], left + half, right - half) : anchor[0];
  Object.assign(context, { fillStyle: "#000b" }).fillRect(middle - half, anchor[1] - 21, 2 * half, 17);
  write(context, text, [middle, anchor[1] - 12], MEASURE_COLOUR);
}

// It is open in the middle, so that it hides nothing that is being read.
function drawCross(context, tile, voxel, length) {
  const [x, y] = toScreen(tile, pointOf(tile.cut, voxel));
  const arms = `M${x - 6} ${y}h${-length}M${x + 6} ${y}h${length}M${x} ${y - 6}v${-length}M${x} ${y + 6}v${length}`;
  stroke(context, new Path2D(arms), MARK_COLOUR);
}

// `density` is the canvas's pixels in one of the page's.
function drawPane(canvas, pane, density, withCursor) {
  const context = canvas.getContext("2d");
  const tiles = tilesIn(canvas.width / density, canvas.height / density);
  const showing = JSON.stringify([
    [canvas.width, canvas.height, density, view.zoom, view.centre, scales(), element("smooth").checked],
    tiles.map(({ cut }) => [cut.number, indexOf(cut)]),
  ]);
  // Most redrawing only moves the cursor.
  if (pane.showing !== showing) {
    Object.assign(pane, { showing, picture: new ImageData(canvas.width, canvas.height) });
    for (const tile of tiles) paintTile(pane.picture, pane, tile, density);
  }
  context.putImageData(pane.picture, 0, 0);
  for (const tile of tiles) {
    context.save();
    context.scale(density, density);
    context.beginPath();
    context.rect(...tile.corner, ...tile.size);
    context.clip();
    if (data.isPlaced) drawLetters(context, tile);
    for (const each of allMeasurements()) {
      if (each.cut === tile.cut && each.index === indexOf(each.cut)) drawMeasurement(context, pane, tile, each);
    }
    if (withCursor && view.showsAll) drawCross(context, tile, view.cursor, 18);
    else if (withCursor && (view.pointer || view.showsCursor)) drawCross(context, tile, voxelRead(), 6);
    context.restore();
  }
}
