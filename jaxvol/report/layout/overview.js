// The map of volatility by asset and time, and the table that sorts it. overview.py makes the data.

const ROW_PIXELS = 20,
  LEAST_ROW_PIXELS = 2,
  USUAL_MAP_PIXELS = 700;
const LONGEST_LABEL = 16;
// The colours leave out this share of the values at each end, lest a few set the scale.
const TAIL = 0.01;

const map = report.overview;
const table = document.querySelector("#assets ~ .table table");
const chart = element("div", { className: "plot" });
const whole = [-0.5, (map?.times.length ?? 0) - 0.5];
let [view, isRelative] = [whole, false];

const tableRows = () => [...table.tBodies[0].rows];
// The assets with a link are those of the map, in its order.
const linked = tableRows().filter((row) => row.querySelector("a"));
const mapOrder = () =>
  tableRows()
    .map((row) => linked.indexOf(row))
    .filter((row) => row >= 0);
// plotly.js reads markup in labels, and turns these back into what they stand for.
const plain = (text) =>
  text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const short = (text) =>
  text.length > LONGEST_LABEL ? `${text.slice(0, LONGEST_LABEL - 1)}\u2026` : text;

/** Label every row or, where they are too close, every few. */
function thinned(labels, most) {
  const tickvals = [...labels.keys()].filter((i) => i % Math.ceil(labels.length / most) === 0);
  return { tickvals, ticktext: tickvals.map((i) => labels[i]) };
}

function colours(z) {
  const sorted = Float64Array.from(z.flat().filter((value) => value !== null)).sort();
  const [low, high] = [TAIL, 1 - TAIL].map((share) => sorted[Math.floor(share * sorted.length)]);
  const reach = Math.max(-low, high);
  const [zmin, zmax] = isRelative ? [-reach, reach] : [low, high];
  const rounds = isRelative
    ? [0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 10]
    : [0.01, 0.1, 1, 10, 100].flatMap((ten) =>
        [1, 1.5, 2, 3, 5, 7].map((n) => +(n * ten).toPrecision(2)),
      );
  const ticktext = rounds.map((value) => (isRelative ? `${value}\u00d7` : `${value}%`));
  const colorscale = isRelative
    ? [
        [0, blue],
        [0.5, "#f6f4ef"],
        [1, "#b3360b"],
      ]
    : [
        [0, "#fdf6e3"],
        [0.4, "#f3b760"],
        [0.7, "#d2541c"],
        [1, "#5c1212"],
      ];
  return {
    zmin,
    zmax,
    colorscale,
    colorbar: { tickvals: rounds.map(Math.log), ticktext, thickness: 10, outlinewidth: 0 },
  };
}

function drawMap() {
  const order = mapOrder();
  const logOf = (value, row) =>
    value > 0 ? Math.log(isRelative ? value / map.means[row] : value) : null;
  const z = order.map((row) => map.values[row].map((value) => logOf(value, row)));
  const text = order.map((row) =>
    map.values[row].map(
      (value, column) =>
        `${plain(map.names[row])}<br>${map.times[column]}<br><b>${value?.toFixed(1)}%</b> a year`,
    ),
  );
  const pixels = Math.max(
    Math.min(ROW_PIXELS * order.length, USUAL_MAP_PIXELS),
    LEAST_ROW_PIXELS * order.length,
    120,
  );
  const labels = order.map((row) => {
    const name = plain(short(map.names[row]));
    const hasFailed = linked[row].matches(".failed");
    return hasFailed ? `<span style="color:${red}">\u2717 ${name}</span>` : name;
  });
  const layout = {
    height: pixels + 60,
    xaxis: timeAxis(chart, map.times, view),
    yaxis: {
      ...thinned(labels, pixels / 14),
      autorange: "reversed",
      fixedrange: true,
      showgrid: false,
      ticksuffix: " ",
    },
  };
  const trace = {
    type: "heatmap",
    z,
    text,
    hovertemplate: "%{text}<extra></extra>",
    hoverongaps: false,
    ...colours(z),
  };
  chart.style.height = `${layout.height}px`;
  return draw(chart, [trace], layout, ZOOMED_BY_SCRIPT);
}

function sortBy(heading) {
  const isNumeric = heading.cellIndex > 0 && !heading.className;
  const first = isNumeric ? "descending" : "ascending",
    second = isNumeric ? "ascending" : "descending";
  const direction = heading.ariaSort === first ? second : first;
  for (const other of heading.parentElement.cells)
    other.ariaSort = other === heading ? direction : "none";
  const textOf = (row) => row.cells[heading.cellIndex].textContent;
  const compare = isNumeric
    ? (a, b) => a.replaceAll(",", "") - b.replaceAll(",", "")
    : (a, b) => a.localeCompare(b);
  const sign = direction === "ascending" ? 1 : -1;
  const blanksLast = (a, b) => !a - !b || sign * compare(a, b);
  table.tBodies[0].append(...tableRows().sort((a, b) => blanksLast(textOf(a), textOf(b))));
  if (map) drawMap();
}

for (const heading of table.tHead.rows[0].cells) {
  heading.ariaSort = "none";
  heading.replaceChildren(
    element("button", { onclick: () => sortBy(heading) }, heading.textContent || "asset"),
  );
}

if (map) {
  const buttons = ["Percent a year", "Against its own mean"].map((text, number) => {
    const onclick = () => {
      isRelative = number > 0;
      buttons.forEach((button, other) => (button.ariaPressed = other === number));
      drawMap();
    };
    return element("button", { ariaPressed: number === 0, onclick }, text);
  });
  const hint = element(
    "p",
    { className: "hint" },
    `${map.cells} Click a row for that asset's report. ${HOW_TO_ZOOM}`,
  );
  document
    .getElementById("overview")
    .append(element("div", { className: "buttons" }, ...buttons), chart, hint);
  await drawMap();
  const show = (from, to) => {
    view = within(whole, [from, to], 1);
    drawMap();
  };
  zoomable(chart, whole, () => view, show);
  chart.on("plotly_click", ({ points }) =>
    linked[mapOrder()[points[0].y]].querySelector("a").click(),
  );
}
