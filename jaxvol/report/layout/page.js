// What every page runs first: fit the tables to the screen, and load plotly.js.

const report = JSON.parse(document.getElementById("data").textContent);
const { blue, orange, grey, red } = report.colours;

const count = (first, last) => Array.from({ length: last - first + 1 }, (_, i) => first + i);

async function inflate(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** In a table that is too wide, each row becomes a block whose cells carry their headings. */
function fitTables() {
  for (const box of document.querySelectorAll(".table")) {
    box.classList.remove("stacked");
    box.classList.toggle("stacked", box.scrollWidth > box.clientWidth);
  }
}

for (const cell of document.querySelectorAll("td")) {
  cell.dataset.heading = cell.closest("table").rows[0].cells[cell.cellIndex].textContent;
}
fitTables();
addEventListener("resize", fitTables);

const packedLibrary = document.getElementById("library");
if (packedLibrary) {
  const text = new TextDecoder().decode(await inflate(packedLibrary.textContent));
  document.head.append(element("script", { text }));
}
if (!window.Plotly) {
  const text = "The charts are missing: keep this page in its folder, below plotly.min.js.";
  document.querySelector("h1").after(element("p", { className: "warning" }, text));
  throw new Error(text);
}
