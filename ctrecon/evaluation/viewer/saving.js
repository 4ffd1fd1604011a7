// The view as a PNG, and the measurements as CSV.

const PICTURE_DENSITY = 2;
const [LABEL_HEIGHT, LEGEND_HEIGHT, BAR_WIDTH, MARGIN] = [24, 76, 240, 8];

function download(name, blob) {
  const link = Object.assign(document.createElement("a"), { download: name, href: URL.createObjectURL(blob) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}

const newCanvas = (width, height) =>
  Object.assign(document.createElement("canvas"), { width: width * PICTURE_DENSITY, height: height * PICTURE_DENSITY });

function drawBar(context, scale, x, y, width) {
  write(context, scale.title, [x, y], "#fff", "left");
  context.fillStyle = context.createLinearGradient(x, 0, x + width, 0);
  scale.colours.forEach((colour, i, all) => context.fillStyle.addColorStop(i / (all.length - 1), `rgb(${colour})`));
  context.fillRect(x, y + 10, width, 10);
  stroke(context, new Path2D(`M${x} ${y + 10}h${width}v10h${-width}z`), "#888");
  ticksOf(scale).forEach((tick, i) => write(context, tick, [x + (i * width) / 2, y + 31], "#fff", ["left", "center", "right"][i]));
}

// The panes as they are arranged, less the room that the images leave empty.
function savePicture(columns, room) {
  const { scale } = tilesIn(...room)[0];
  const [width, height] = room.map((length, side) =>
    Math.round(view.showsAll ? length : Math.min(length, view.cut.sides[side].extent * scale)));
  const [cellWidth, cellHeight] = [width + MARGIN, height + LABEL_HEIGHT];
  const [bars, bottom] = [Object.values(scales()), Math.ceil(panes.length / columns) * cellHeight];
  const whole = Math.max(columns * cellWidth, bars.length * (BAR_WIDTH + 2 * MARGIN)) + MARGIN;
  const picture = newCanvas(whole, bottom + LEGEND_HEIGHT);
  const context = picture.getContext("2d");
  context.fillRect(0, 0, picture.width, picture.height);
  context.scale(PICTURE_DENSITY, PICTURE_DENSITY);
  panes.forEach((pane, i) => {
    const [x, y] = [MARGIN + (i % columns) * cellWidth, Math.floor(i / columns) * cellHeight];
    const canvas = newCanvas(width, height);
    drawPane(canvas, pane, PICTURE_DENSITY, false);
    context.drawImage(canvas, x, y + LABEL_HEIGHT, width, height);
    Object.assign(context, { font: `bold ${FONT}`, fillStyle: "#fff", textBaseline: "middle" });
    context.fillText(pane.label, x, y + LABEL_HEIGHT / 2, width);
  });
  const places = shownCuts().map((cut) => `${cut.name} ${sliceInWords(cut, indexOf(cut))}`);
  context.font = FONT;
  context.fillText(places.join("; "), MARGIN, bottom + 12, whole - 2 * MARGIN);
  bars.forEach((bar, i) => drawBar(context, bar, MARGIN + i * (BAR_WIDTH + 2 * MARGIN), bottom + 32, BAR_WIDTH));
  picture.toBlob((blob) => download(`${sliceName(view.cut, indexOf(view.cut)).replace(" ", "-")}.png`, blob));
}

// A spreadsheet would run text that starts like a formula.
function cellOf(value) {
  if (typeof value === "number") return Number.isNaN(value) ? "" : Number(value.toPrecision(7));
  return `"${value.replace(/^\s*[=+\-@]/, "'$&").replaceAll('"', '""')}"`;
}

function linesOf(each) {
  const { number, kind, cut, index, voxel, to } = each;
  const indices = ([column, row, slice]) => [numberOf(2, slice), row, column];
  const place = [number, kind, cut.name, ...indices(voxel), ...(data.isPlaced ? inPatient(voxel) : [NaN, NaN, NaN])];
  if (kind === "ruler") {
    return [[...place, ...indices(voxelAt(cut, index, to)), spanOf(each), NaN, lengthUnit(cut), ...Array(5).fill(NaN)]];
  }
  return statisticsOf(each).map(({ pixels, mean, sd }, i) =>
    [...place, NaN, NaN, NaN, NaN, spanOf(each), lengthUnit(cut), panes[i].label, pixels, mean, sd, data.unit]);
}

function saveMeasurements() {
  const heading = "number,kind,plane,slice,row,column,x_mm,y_mm,z_mm,end_slice,end_row,end_column,"
    + "length,radius,length_unit,volume,pixels,mean,sd,unit";
  const lines = measurements.flatMap(linesOf).map((line) => line.map(cellOf).join(","));
  // Excel needs the mark to read it as UTF-8.
  download("measurements.csv", new Blob([`\ufeff${[heading, ...lines].join("\r\n")}\r\n`], { type: "text/csv" }));
}
