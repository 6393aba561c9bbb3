// What a reader can take away: the shown edges as CSV, and the picture as SVG and PNG.

const SVG = "http://www.w3.org/2000/svg", LEGEND_HEIGHT = 44, PNG_SCALE = 2;

function save(name, blob) {
  const link = element("a", { href: URL.createObjectURL(blob), download: name });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** Quote all text, and put an apostrophe before any that a spreadsheet would run. */
function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  const isFormula = /^(\s*[=+\-@]|[\t\r])/.test(value) && !/^[+-]\d+(\.\d+)?$/.test(value);
  return `"${isFormula ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

function edgesAsCsv(graph, listed) {
  const { edges, names } = graph;
  const figures = edges.q_value ? ["estimate", "lower", "upper", "lag", "q_value"] : ["weight", "lag"];
  const columns = {
    source: edge => names[edges.source[edge]],
    target: edge => names[edges.target[edge]],
    ...Object.fromEntries(figures.map(name => [name, edge => edges[name][edge]])),
    ...(graph.doubts && { doubt: edge => graph.doubtOf(edge) }),
  };
  const rows = listed.map(edge => Object.values(columns).map(cell => csvCell(cell(edge))));
  // Without the byte order mark, Excel misreads names that are not ASCII.
  return new Blob(["\ufeff", [Object.keys(columns), ...rows].map(row => `${row.join(",")}\n`).join("")], { type: "text/csv" });
}

/** As much of a canvas' pen as the scene uses. It draws into an SVG element. */
class SvgPen {
  constructor(width, height, measuring) {
    Object.assign(this, { measuring, globalAlpha: 1, dashes: [], root: document.createElementNS(SVG, "svg") });
    this.set(this.root, { width, height, viewBox: `0 0 ${width} ${height}`, "font-family": "sans-serif", "font-size": 12 });
  }

  set(made, attributes) {
    for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
    return made;
  }

  add(tag, attributes, ...text) {
    this.root.appendChild(this.set(document.createElementNS(SVG, tag), { opacity: this.globalAlpha, ...attributes })).append(...text);
  }

  to(command, ...numbers) { this.path += `${this.path ? command : "M"}${numbers.map(own => own.toFixed(1)).join(" ")}`; }
  get outline() { return { fill: "none", stroke: this.strokeStyle, "stroke-width": this.lineWidth, "stroke-linejoin": "round" }; }

  beginPath() { this.path = ""; }
  moveTo(x, y) { this.to("M", x, y); }
  lineTo(x, y) { this.to("L", x, y); }
  quadraticCurveTo(...numbers) { this.to("Q", ...numbers); }
  arc(x, y, radius) { this.path += `M${x - radius} ${y}a${radius} ${radius} 0 1 0 ${2 * radius} 0a${radius} ${radius} 0 1 0 ${-2 * radius} 0`; }
  setLineDash(dashes) { this.dashes = dashes; }
  fill() { this.add("path", { d: this.path, fill: this.fillStyle }); }
  stroke() { this.add("path", { d: this.path, ...this.outline, "stroke-dasharray": this.dashes.join(" ") || "none" }); }
  fillRect(x, y, width, height) { this.add("rect", { x, y, width, height, fill: this.fillStyle }); }
  fillText(text, x, y) { this.add("text", { x, y, fill: this.fillStyle }, text); }
  strokeText(text, x, y) { this.add("text", { x, y, ...this.outline }, text); }
  measureText(text) { return this.measuring.measureText(text); }
}

/** Draw the scene as it stands, over a legend and a caption. */
function drawFigure(scene, pen, caption) {
  const { width, height } = scene, onScreen = scene.pen;
  Object.assign(pen, { fillStyle: "white", font: onScreen.font }).fillRect(0, 0, width, height);
  scene.pen = pen;
  scene.paint();
  Object.assign(pen, { fillStyle: "white" }).fillRect(0, height, width, LEGEND_HEIGHT);
  const entries = [
    ["raises", RAISES, 1, []],
    ["lowers", LOWERS, 1, []],
    ...(scene.view.edges.some(edge => scene.graph.doubtOf(edge)) ? [["in doubt", RAISES, PALE, []]] : []),
    ...(scene.view.links.length ? [["same step", SAME_STEP, 1, [5, 3]]] : []),
  ];
  entries.forEach(([words, strokeStyle, globalAlpha, dashes], place) => {
    Object.assign(pen, { strokeStyle, globalAlpha, lineWidth: 2 }).setLineDash(dashes);
    pen.beginPath();
    pen.moveTo(6 + 95 * place, height + 14);
    pen.lineTo(26 + 95 * place, height + 14);
    pen.stroke();
    Object.assign(pen, { globalAlpha: 1 }).setLineDash([]);
    scene.write(words, 30 + 95 * place, height + 18, INK);
  });
  scene.write(caption, 6, height + 36, INK);
  scene.pen = onScreen;
}

function saveSvg(scene, caption) {
  const pen = new SvgPen(scene.width, scene.height + LEGEND_HEIGHT, scene.pen);
  drawFigure(scene, pen, caption);
  save("graph.svg", new Blob([new XMLSerializer().serializeToString(pen.root)], { type: "image/svg+xml" }));
}

function savePng(scene, caption) {
  const canvas = element("canvas", { width: PNG_SCALE * scene.width, height: PNG_SCALE * (scene.height + LEGEND_HEIGHT) });
  const pen = canvas.getContext("2d");
  pen.scale(PNG_SCALE, PNG_SCALE);
  drawFigure(scene, pen, caption);
  canvas.toBlob(blob => save("graph.png", blob));
}
