// Price and volatility on one axis of open time, in milliseconds. After each zoom only what is in
// view is drawn, in as much detail as the screen can show. timeline.py makes the data.

const SECOND = 1000,
  MINUTE = 60 * SECOND,
  HOUR = 60 * MINUTE;
const CLOCK_STEPS = [
  ...[1, 5, 15, 30].map((n) => n * SECOND),
  ...[1, 2, 5, 15, 30].map((n) => n * MINUTE),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
];
const NARROWEST = 10 * SECOND;
const PIXELS_A_PROBE = 15;
const INTERVALS_A_PIXEL = 2;
// Up to this many sessions in view, intervals are shown however many they are.
const FEW_SESSIONS = 5;
const MOST_JUMPS = 50;

async function unpack(node) {
  if (!node || typeof node !== "object" || Array.isArray(node)) return node;
  if (!("packed" in node)) {
    const entries = Object.entries(node).map(async ([name, part]) => [name, await unpack(part)]);
    return Object.fromEntries(await Promise.all(entries));
  }
  const bytes = await inflate(node.packed);
  const values = new Float64Array(bytes.length / node.width);
  for (let i = 0, total = 0; i < values.length; i++) {
    let folded = 0;
    for (let plane = node.width - 1; plane >= 0; plane--) {
      folded = 256 * folded + bytes[plane * values.length + i];
    }
    total += folded % 2 ? -(folded + 1) / 2 : folded / 2;
    values[i] = total * node.unit;
  }
  return values;
}

const { level, perYear, dates, spans, clock, daily, spot, price, jumps, changes } = await unpack(
  report.timeline,
);
for (const band of [daily, spot].filter(Boolean)) {
  for (const i of band.missing) band.logs[i] = NaN;
  band.volatility = band.logs.map(Math.exp);
  band.lower = band.logs.map((log, i) => Math.exp(log - band.below[i]));
  band.upper = band.logs.map((log, i) => Math.exp(log + band.above[i]));
}
const whole = [0, spans.end.at(-1)];

/** The position of the last of some sorted values that is at most x, or else 0. */
function before(values, x) {
  let [low, high] = [0, values.length];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    [low, high] = values[middle] <= x ? [middle, high] : [low, middle];
  }
  return low;
}

const spanAt = (x) => before(spans.start, x);
const dayAt = (x) => spans.day[spanAt(x)];
const inView = (xs, [from, to]) =>
  count(before(xs, from), Math.min(before(xs, to) + 1, xs.length - 1));
const percent = (value) => `${value.toFixed(value < 10 ? 2 : 1)}%`;
const dayStart = [],
  dayEnd = [];
spans.day.forEach((day, span) => {
  dayStart[day] ??= spans.start[span];
  dayEnd[day] = spans.end[span];
});

/** The local date and time at a position, with seconds unless they are zero. */
function stamp(x) {
  const anchor = before(clock.x, x);
  const text = new Date(clock.reading[anchor] + x - clock.x[anchor]).toISOString();
  return text.slice(0, 19).replace("T", " ").replace(/:00$/, "");
}

/** Split rows into at most about `most` runs of neighbours that share a key. */
function runs(rows, most, key = () => 0) {
  const size = Math.ceil(rows.length / most),
    found = [];
  for (const row of rows) {
    const run = found.at(-1);
    if (run && run.length < size && key(run[0]) === key(row)) run.push(row);
    else found.push([row]);
  }
  return found;
}

const lowest = (rows, values) => rows.reduce((a, b) => (values[b] < values[a] ? b : a));
const highest = (rows, values) => rows.reduce((a, b) => (values[b] > values[a] ? b : a));
const hover = { hovertemplate: "%{text}<extra></extra>" };

function priceTraces(view, pixels, isJoined) {
  const line = { x: [], y: [], text: [] };
  let span;
  for (const run of runs(inView(price.x, view), pixels)) {
    const ends = new Set([lowest(run, price.y), highest(run, price.y)].sort((a, b) => a - b));
    for (const row of ends) {
      const x = price.x[row],
        y = +price.y[row].toPrecision(7);
      if (!isJoined && span !== spanAt(x)) for (const part of Object.values(line)) part.push(null);
      span = spanAt(x);
      line.x.push(x);
      line.y.push(y);
      line.text.push(`${stamp(x)}<br>price <b>${y}</b>`);
    }
  }
  const traces = [
    { ...line, ...hover, yaxis: "y2", mode: "lines", line: { color: grey, width: 1 } },
  ];
  if (!jumps) return traces;
  const seen = count(0, jumps.x.length - 1).filter(
    (i) => view[0] <= jumps.x[i] && jumps.x[i] <= view[1],
  );
  const rows = seen
    .sort((a, b) => Math.abs(jumps.size[b]) - Math.abs(jumps.size[a]))
    .slice(0, MOST_JUMPS);
  const size = (i) => `${jumps.size[i] > 0 ? "+" : ""}${(100 * jumps.size[i]).toPrecision(3)}%`;
  return traces.concat({
    ...hover,
    x: rows.map((i) => jumps.x[i]),
    y: rows.map((i) => jumps.y[i]),
    text: rows.map((i) => `jump of <b>${size(i)}</b> at ${stamp(jumps.x[i]).slice(11)}`),
    yaxis: "y2",
    mode: "markers",
    marker: { color: orange, size: 6 },
    name: seen.length > MOST_JUMPS ? `the ${MOST_JUMPS} largest jumps` : "jump",
    showlegend: true,
  });
}

function sessionSteps(view, isJoined) {
  return count(dayAt(view[0]), dayAt(view[1])).map((day) => ({
    start: dayStart[day],
    end: dayEnd[day],
    stretch: isJoined ? 0 : day,
    informed: true,
    volatility: daily.volatility[day],
    lower: daily.lower[day],
    upper: daily.upper[day],
    label: `session of ${dates[day]}`,
    band: `${level} band`,
  }));
}

function intervalSteps(rows, pixels) {
  const key = (i) => 2 * spanAt(spot.start[i]) + spot.informed[i];
  return runs(rows, INTERVALS_A_PIXEL * pixels, key).map((run) => {
    const start = spot.start[run[0]],
      stretch = spanAt(start);
    const end = Math.min(spot.start[run.at(-1) + 1] ?? Infinity, spans.end[stretch]);
    const informed = spot.informed[run[0]] > 0;
    return {
      start,
      end,
      stretch,
      informed,
      volatility: Math.sqrt(run.reduce((sum, i) => sum + spot.volatility[i] ** 2, 0) / run.length),
      lower: spot.lower[lowest(run, spot.lower)],
      upper: spot.upper[highest(run, spot.upper)],
      label: `${stamp(start)} to ${stamp(end).slice(11)}${informed ? "" : ", no tick"}`,
      band: run.length > 1 ? `${run.length} intervals' bands` : `${level} band`,
    };
  });
}

function volatilityTraces(steps, [from, to], pixels) {
  const known = steps.filter((step) => !Number.isNaN(step.volatility + step.lower + step.upper));
  const corners = (run, name) =>
    run.flatMap((s) => [
      [s.start, s[name]],
      [s.end, s[name]],
    ]);
  const path = (parts) => {
    const points = parts.flatMap((part) => [...part, [null, null]]);
    return { x: points.map((p) => p[0]), y: points.map((p) => p[1]), hoverinfo: "skip" };
  };
  const pieces = runs(known, 1, (step) => 2 * step.stretch + step.informed);
  const band = (informed, name, fillcolor) => {
    const chosen = pieces.filter((run) => run[0].informed === informed);
    const outlines = chosen.map((run) => [
      ...corners(run, "upper"),
      ...corners(run, "lower").reverse(),
    ]);
    return {
      ...path(outlines),
      mode: "none",
      fill: "toself",
      fillcolor,
      name,
      showlegend: Boolean(level) && chosen.length > 0,
    };
  };
  const lines = runs(known, 1, (step) => step.stretch).map((run) => corners(run, "volatility"));
  // A label shows only near a point, so a wide step needs several.
  const probes = known.flatMap((step) => {
    const start = Math.max(step.start, from),
      width = Math.min(step.end, to) - start;
    const number = Math.max(Math.ceil((width / (to - from)) * (pixels / PIXELS_A_PROBE)), 1);
    return count(1, number).map((i) => ({ ...step, x: start + (width * (i - 0.5)) / number }));
  });
  return [
    band(true, `${level} band`, `${blue}40`),
    band(false, "no tick", `${grey}66`),
    { ...path(lines), mode: "lines", line: { color: blue, width: known.length > 500 ? 0.8 : 1.3 } },
    {
      ...hover,
      x: probes.map((s) => s.x),
      y: probes.map((s) => s.volatility),
      text: probes.map(
        (s) =>
          `${s.label}<br>volatility <b>${percent(s.volatility)}</b> a year` +
          (level ? `<br>${s.band} ${percent(s.lower)} to ${percent(s.upper)}` : ""),
      ),
      mode: "lines",
      line: { color: blue, width: 0 },
    },
  ];
}

function changeTrace(view, pixels) {
  const rows = runs(inView(changes.x, view), pixels).map((run) => highest(run, changes.y));
  const text = (i) =>
    `${stamp(changes.x[i])}<br>change of intensity: <b>${percent(100 * changes.y[i])}</b>`;
  return {
    ...hover,
    x: rows.flatMap((i) => [changes.x[i], changes.x[i], null]),
    y: rows.flatMap((i) => [0, changes.y[i], null]),
    text: rows.flatMap((i) => [text(i), text(i), null]),
    yaxis: "y3",
    mode: "lines",
    line: { color: orange, width: 1 },
  };
}

/** Marks at the opens of sessions or, in a view of a few, at round times of the clock. */
function marks([from, to], pixels) {
  const most = Math.max(Math.floor(pixels / PIXELS_A_LABEL), 2);
  const days = count(dayAt(from), dayAt(to)).filter((day) => dayStart[day] >= from);
  const step = CLOCK_STEPS.find((each) => (to - from) / each <= 1.5 * most);
  if (days.length >= Math.min(most, 3) || !step) {
    const shown = runs(days, most).map((run) => run[0]);
    return {
      tickvals: shown.map((day) => dayStart[day]),
      ticktext: shown.map((day) => dates[day]),
    };
  }
  const tickvals = [];
  for (const anchor of count(before(clock.x, from), before(clock.x, to))) {
    const start = clock.x[anchor],
      offset = clock.reading[anchor] - start;
    const end = Math.min(clock.x[anchor + 1] ?? Infinity, spans.end[spanAt(start)], to + 1);
    for (
      let x = Math.ceil((Math.max(start, from) + offset) / step) * step - offset;
      x < end;
      x += step
    ) {
      if (!tickvals.length || x - tickvals.at(-1) > 0.7 * step) tickvals.push(x);
    }
  }
  const stamps = tickvals.map((x) => stamp(x).split(" "));
  const ticktext = stamps.map(([date, time], i) =>
    date === stamps[i - 1]?.[0] ? time : `${time}<br>${date}`,
  );
  return { tickvals, ticktext };
}

/** Stack the panels that have data, from the bottom up. */
function panels() {
  const rows = [
    changes && ["yaxis3", 0.5, "change", { range: [0, 1], tickformat: ".0%" }],
    ["yaxis", 1.2, "volatility, % a year", { rangemode: "tozero" }],
    price && ["yaxis2", 1, "price", {}],
  ].filter(Boolean);
  const gap = 0.1,
    total = rows.reduce((sum, row) => sum + row[1] + gap, -gap);
  let bottom = 0;
  return Object.fromEntries(
    rows.map(([name, height, text, more]) => {
      const domain = [bottom / total, Math.min((bottom + height) / total, 1)];
      bottom += height + gap;
      return [name, { domain, title: { text }, fixedrange: true, ...more }];
    }),
  );
}

const chart = element("div", { className: "plot" });
const caption = element("p", { className: "hint" });
let view = whole;

function show(from, to) {
  view = within(whole, [from, to], NARROWEST);
  const pixels = Math.max(chart.clientWidth - 70, 100);
  const rows = spot && count(before(spot.start, view[0]), before(spot.start, view[1]));
  const isWide = dayAt(view[1]) - dayAt(view[0]) >= FEW_SESSIONS;
  const byDay = !spot || (isWide && rows.length > INTERVALS_A_PIXEL * pixels);
  const steps = byDay ? sessionSteps(view, isWide) : intervalSteps(rows, pixels);
  const traces = [
    ...volatilityTraces(steps, view, pixels),
    ...(price ? priceTraces(view, pixels, isWide && byDay) : []),
    ...(changes?.x.length ? [changeTrace(view, pixels)] : []),
  ];
  const spike = {
    showspikes: true,
    spikemode: "across",
    spikethickness: 1,
    spikedash: "dot",
    spikecolor: grey,
  };
  const xaxis = {
    type: "linear",
    range: [...view],
    anchor: "free",
    position: 0,
    tickangle: 0,
    ...spike,
  };
  const layout = {
    xaxis: { ...xaxis, ...marks(view, pixels) },
    ...panels(),
    margin: { l: 55, r: 10, t: 10, b: 45 },
    hovermode: "x",
    hoversubplots: "axis",
  };
  const steppedBy = `Each step is a whole session${spot ? ": zoom in to see within the day" : ""}.`;
  caption.textContent = `${byDay ? steppedBy : ""} Closed hours are left out. ${HOW_TO_ZOOM}`;
  return draw(chart, traces, layout, ZOOMED_BY_SCRIPT);
}

/** Show so many sessions, up to the last one in view. */
function showSessions(number) {
  const last = Math.max(dayAt(view[1]), Math.min(number, dates.length) - 1);
  show(dayStart[Math.max(last - number + 1, 0)], dayEnd[last]);
}

const lengths = Object.entries({
  Year: perYear,
  Month: Math.round(perYear / 12),
  Week: Math.round(perYear / 52),
  Day: 1,
});
const presets = lengths
  .filter(([, number]) => number < dates.length)
  .map(([name, number]) => [name, `Show ${number} of the sessions`, () => showSessions(number)]);

const box = document.getElementById("timeline");
box.append(chart, caption);
await show(...whole);
zoomable(chart, whole, () => view, show, presets);
for (const link of document.querySelectorAll('a[href^="#at="], a[href^="#day="]')) {
  link.onclick = (event) => {
    event.preventDefault();
    const [kind, text] = link.hash.split("="),
      x = Number(text);
    if (kind === "#day") show(dayStart[x], dayEnd[x]);
    else {
      const row = spot && before(spot.start, x);
      const interval = spot ? (spot.start[row + 1] ?? x) - spot.start[row] : 0;
      const reach = Math.max(HOUR, 3 * interval);
      show(x - reach, x + reach);
    }
    box.scrollIntoView({ block: "center" });
  };
}
