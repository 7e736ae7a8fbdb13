// The look, the legend and the zoom of every chart; and the drawing of those that Python laid out.

// On a touch screen a drag must scroll the page, so there the buttons zoom.
const isTouch = matchMedia("(pointer: coarse)").matches;
const HOW_TO_ZOOM = isTouch ? "" : "Drag across the chart to zoom, and double-click to see all.";
const ZOOMED_BY_SCRIPT = { doubleClick: false, showAxisRangeEntryBoxes: false };
const PIXELS_A_LABEL = 95;
const FEWEST_TIMES = 4;
// The space above and below the values in view, as a share of their range.
const HEADROOM = 0.05;

// page.css colours the text, so that it follows the reader's theme.
const AXIS = {
  automargin: true,
  zeroline: false,
  gridcolor: `${grey}33`,
  tickcolor: grey,
  title: { standoff: 6 },
};
const LOOK = {
  font: { family: "system-ui, sans-serif", size: 12 },
  paper_bgcolor: "transparent",
  plot_bgcolor: "transparent",
  margin: { l: 10, r: 10, t: 10, b: 10 },
  hoverlabel: { bgcolor: "white", font: { color: "#1c2733" }, align: "left" },
  xaxis: { ...AXIS, showgrid: false, showline: true, linecolor: grey, ticks: "outside" },
  yaxis: AXIS,
};

/** Draw a chart below a legend of its named traces. Unlike plotly's own, that wraps its lines. */
function draw(chart, traces, layout, config = {}) {
  const entries = traces
    .filter((trace) => trace.name && trace.showlegend !== false)
    .map(({ name, mode, fillcolor, line, marker }) => {
      const key = element("i", { className: fillcolor ? "area" : mode });
      key.style.background = fillcolor ?? (line ?? marker).color;
      return element("span", {}, key, name);
    });
  if (!chart.previousElementSibling?.matches(".key")) {
    chart.before(element("div", { className: "key" }));
  }
  chart.previousElementSibling.replaceChildren(...entries);
  return Plotly.react(
    chart,
    traces,
    { template: { layout: LOOK }, showlegend: false, dragmode: !isTouch && "zoom", ...layout },
    { responsive: true, displayModeBar: false, showTips: false, ...config },
  );
}

/** The nearest view that lies within the whole, and is not too narrow. */
function within([first, last], [from, to], narrowest) {
  const width = Math.min(Math.max(to - from, narrowest), last - first);
  const start = Math.min(Math.max((from + to - width) / 2, first), last - width);
  return [start, start + width];
}

/** Give a drawn chart its buttons, and have a drag call `show(from, to)`. */
function zoomable(chart, whole, viewOf, show, presets = []) {
  const move = (shift, scale) => () => {
    const [from, to] = viewOf();
    const middle = from + (to - from) * (0.5 + shift);
    show(middle - (scale * (to - from)) / 2, middle + (scale * (to - from)) / 2);
  };
  const buttons = [
    ["All", "Show everything", () => show(...whole)],
    ...presets,
    ["+", "Zoom in", move(0, 1 / 2)],
    ["\u2212", "Zoom out", move(0, 2)],
    ["\u2190", "Earlier", move(-1 / 2, 1)],
    ["\u2192", "Later", move(1 / 2, 1)],
  ].map(([text, title, onclick]) => element("button", { title, ariaLabel: title, onclick }, text));
  chart.previousElementSibling.before(element("div", { className: "buttons zoom" }, ...buttons));
  chart.on("plotly_relayout", () => show(...chart.layout.xaxis.range));
  // The labels that fit depend on the width.
  let width = chart.clientWidth;
  new ResizeObserver(() => {
    if (width !== chart.clientWidth) show(...viewOf());
    width = chart.clientWidth;
  }).observe(chart);
  // plotly.js counts a tap twice, as a touch and as a click, and so takes it for a double click.
  if (!isTouch) chart.on("plotly_doubleclick", () => show(...whole));
}

/** An axis on which some times stand at 0, 1, 2 and so on, with as many labels as fit in view. */
function timeAxis(chart, times, [from, to]) {
  const most = Math.max(Math.floor(chart.clientWidth / PIXELS_A_LABEL) - 1, 2);
  const step = Math.ceil((to - from) / most);
  // Half a step is left at each end, so that no label is clipped.
  const inView = count(Math.ceil(from), Math.floor(to - step / 2));
  const tickvals = inView.filter((_, i) => i % step === step >> 1);
  const ticktext = tickvals.map((x) => times[x].replace(/^(\S+) (\d\d:\S+)$/, "$2<br>$1"));
  return { type: "linear", range: [from, to], tickvals, ticktext, tickangle: 0 };
}

/** Draw a chart through time, whose vertical axis follows what is in view. */
async function drawThroughTime(chart, { data, layout, times }) {
  const whole = [-0.5, times.length - 0.5];
  const traces = data.map((each) => ({ ...each, text: each.x.map((x) => times[Math.round(x)]) }));
  let view;
  function show(from, to) {
    view = within(whole, [from, to], FEWEST_TIMES);
    const seen = data.flatMap(({ x, y }) => y.filter((_, i) => view[0] <= x[i] && x[i] <= view[1]));
    const [low, high] = [Math.min, Math.max].map((pick) => seen.reduce((a, b) => pick(a, b), 0));
    const room = HEADROOM * (high - low);
    const yaxis = { ...layout.yaxis, range: [low && low - room, high + room], fixedrange: true };
    const axes = { xaxis: timeAxis(chart, times, view), yaxis, hovermode: "x" };
    return draw(chart, traces, axes, ZOOMED_BY_SCRIPT);
  }
  chart.classList.add("timed");
  await show(...(layout.xaxis?.range ?? whole));
  zoomable(chart, whole, () => view, show);
}

// Each waits its turn, so that the page answers meanwhile and its main chart comes first.
document.querySelectorAll(".chart").forEach((chart, number) => {
  const figure = report.charts[number];
  const work = () =>
    figure.times ? drawThroughTime(chart, figure) : draw(chart, figure.data, figure.layout);
  setTimeout(work, 50 * (number + 1));
});
