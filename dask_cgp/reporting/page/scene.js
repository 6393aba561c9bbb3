// The picture of the graph, on a canvas. D3 turns drags, wheels and pinches into a transform.

const RAISES = "#0072b2", LOWERS = "#d55e00", SAME_STEP = "#009e73", STAND_IN = "#e69f00", INK = "#222", SELECTED_REGION = "#ffd84d";
const COMMUNITIES = ["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#b8ad00", "#8c6bb1", "#44aa99", "#a6761d", "#ee6677", "#4477aa"];
const SHADES = ["#f4f5f6", "#e8eaec", "#d3d7db", "#b4bac1", "#8f98a1"];
// More lines, or more length of line for each pixel, would hide one another. Zooming in brings the rest.
const ALWAYS_DRAWN = 200, MOST_LINES = 4000, MOST_INK = 0.12;
const MOST_LABELLED = 400, LONGEST_LABEL = 24;
const MARGIN = 36, REACH = 16, DEEPEST_ZOOM = 2000, PALE = 0.35;
// A click this near an arrow picks it, unless it is as near a node.
const ARROW_REACH = 6;
// The first view holds the nodes between these quantiles, and those within this share of that span beyond.
const BULK = [0.08, 0.92], BEYOND_BULK = 0.25, FEWEST_FOR_BULK = 30;

class Scene {
  /** `onDraw` is told how many of the lines in view were drawn. */
  constructor(canvas, graph, onDraw) {
    Object.assign(this, { canvas, graph, onDraw, places: graph.places, arrows: [], transform: d3.zoomIdentity });
    this.pen = canvas.getContext("2d");
    this.placed = Array.from(graph.names.keys()).filter(node => this.places.x[node] !== null);
    this.zoom = d3.zoom().scaleExtent([0.3, DEEPEST_ZOOM]).clickDistance(4).filter(Scene.isForThePicture).on("zoom", ({ transform }) => {
      [this.transform, this.isOnBulk] = [transform, false];
      this.redraw();
    });
    this.surface = d3.select(canvas).call(this.zoom).on("dblclick.zoom", null);
    this.measure();
    new ResizeObserver(() => this.resize()).observe(canvas);
  }

  /** Frame the bulk anew if the reader has not moved, and else keep the same place in the middle. */
  resize() {
    const { width, height, fit } = this, [x, y] = this.transform.invert([width / 2, height / 2]);
    this.measure();
    if (this.isOnBulk) return this.showBulk();
    const growth = this.fit / fit, middle = [this.width / 2, this.height / 2];
    this.zoom.translateTo(this.surface, middle[0] + (x - width / 2) * growth, middle[1] + (y - height / 2) * growth, middle);
  }

  /** The wheel and one finger scroll the page. A pinch on a touchpad comes as the wheel with Ctrl. */
  static isForThePicture(event) {
    if (event.type === "wheel") return event.ctrlKey || event.metaKey;
    return event.type === "touchstart" ? event.touches.length > 1 : !event.button;
  }

  /** Find the scale at which all the nodes just fit. */
  measure() {
    const { canvas, places } = this, box = this.bounds(this.placed);
    [this.width, this.height] = [canvas.clientWidth, canvas.clientHeight];
    [canvas.width, canvas.height] = [this.width, this.height].map(side => Math.round(side * devicePixelRatio));
    const [across, up] = box.size.map((side, axis) => side + (places.cell?.[axis] ?? 0));
    const room = side => Math.max(side - 2 * MARGIN, 1);
    const fit = Math.min(room(this.width) / across, room(this.height) / (up * places.aspect));
    [this.middle, this.size, this.fit] = [box.middle, box.size, Number.isFinite(fit) ? fit : 1];
  }

  /** Return the middle and the size of the nodes' places, and of their regions if they have any. */
  bounds(nodes) {
    const { x, y, patches } = this.places;
    const points = patches ? patches.boxes.flatMap(([u, v, width, height]) => [[u, v], [u + width, v + height]]) : nodes.map(node => [x[node], y[node]]);
    const ranges = [0, 1].map(axis => points.reduce(
      ([low, high], point) => [Math.min(low, point[axis]), Math.max(high, point[axis])], [Infinity, -Infinity]));
    return { middle: ranges.map(([low, high]) => (low + high) / 2), size: ranges.map(([low, high]) => high - low) };
  }

  get scale() { return this.fit * this.transform.k; }
  toX(x) { return this.transform.applyX(this.width / 2 + (x - this.middle[0]) * this.fit); }
  toY(y) { return this.transform.applyY(this.height / 2 - (y - this.middle[1]) * this.fit * this.places.aspect); }
  pixel(node) { return [this.toX(this.places.x[node]), this.toY(this.places.y[node])]; }
  inView([x, y], beyond = 0) { return x > -beyond && y > -beyond && x < this.width + beyond && y < this.height + beyond; }

  /** Return the node nearest a pixel, or null if none is within reach. */
  nodeAt(x, y, reach = Math.max(REACH, 0.7 * this.scale * (this.places.cell?.[0] ?? 0))) {
    const { patches } = this.places, holds = ([left, top, width, height]) => x >= left && y >= top && x <= left + width && y <= top + height;
    let nearest = patches?.region[patches.boxes.findIndex(box => holds(this.boxOf(box)))] ?? null;
    for (const node of this.placed) {
      const distance = Math.hypot(this.toX(this.places.x[node]) - x, this.toY(this.places.y[node]) - y);
      if (distance < reach) [nearest, reach] = [node, distance];
    }
    return nearest;
  }

  /** Return the edge whose arrow passes nearest a pixel, or null. */
  edgeAt(x, y) {
    const isNear = node => Math.hypot(this.pixel(node)[0] - x, this.pixel(node)[1] - y) < this.radius + ARROW_REACH;
    if (this.placed.some(isNear)) return null;
    let [nearest, reach] = [null, ARROW_REACH];
    for (const [edge, from, to] of this.arrows) {
      const bend = Scene.bendOf(from, to), parts = Math.min(Math.ceil(Math.hypot(to[0] - from[0], to[1] - from[1]) / 3), 600);
      for (let part = 1; part < parts; part++) {
        const t = part / parts, at = axis => (1 - t) ** 2 * from[axis] + 2 * t * (1 - t) * bend[axis] + t ** 2 * to[axis];
        const distance = Math.hypot(at(0) - x, at(1) - y);
        if (distance <= reach) [nearest, reach] = [edge, distance];
      }
    }
    return nearest;
  }

  /** Return a patch's box in pixels. One with no size is a station, and gets some. */
  boxOf([x, y, width, height]) {
    const margin = width ? 0.3 : Math.min(Math.max(250 / Math.sqrt(this.places.patches.boxes.length), 1), 6) * Math.sqrt(this.transform.k);
    return [this.toX(x) - margin, this.toY(y + height) - margin, width * this.scale + 2 * margin, height * this.scale * this.places.aspect + 2 * margin];
  }

  zoomBy(factor) { this.zoom.scaleBy(this.surface, factor); }
  panBy(x, y) { this.zoom.translateBy(this.surface, x / this.transform.k, y / this.transform.k); }
  showAll() { this.zoom.transform(this.surface, d3.zoomIdentity); }

  /** Fill the view with some nodes, enlarged by at most so much. */
  frameOn(nodes, most) {
    this.showAll();
    const pixels = nodes.map(node => this.pixel(node));
    const [across, up] = [0, 1].map(axis => [Math.min(...pixels.map(own => own[axis])), Math.max(...pixels.map(own => own[axis]))]);
    const k = Math.min((this.width - 3 * MARGIN) / (across[1] - across[0]), (this.height - 3 * MARGIN) / (up[1] - up[0]), most);
    const centred = d3.zoomIdentity.translate(this.width / 2, this.height / 2).scale(k);
    if (k > 1.1) this.zoom.transform(this.surface, centred.translate(-(across[0] + across[1]) / 2, -(up[0] + up[1]) / 2));
  }

  /** Show most of the nodes, so that a few far ones do not shrink the rest to a clump. */
  showBulk() {
    const { kind, cell, patches, x, y } = this.places, sample = this.placed.filter((_, at) => at % Math.ceil(this.placed.length / 5000) === 0);
    if (kind === "communities" || cell || patches || sample.length < FEWEST_FOR_BULK) return this.showAll();
    const isInside = values => {
      const sorted = sample.map(node => values[node]).sort((a, b) => a - b);
      const [low, high] = BULK.map(share => sorted[Math.floor(share * sorted.length)]), room = BEYOND_BULK * (high - low);
      return node => values[node] >= low - room && values[node] <= high + room;
    };
    this.frameOn(sample.filter(isInside(x)).filter(isInside(y)), DEEPEST_ZOOM);
    this.isOnBulk = true;
  }

  /** Return the picked edge's ends and then its stand-ins, if they have a place. */
  pickedNodes() {
    const { picked } = this.view.own, { source, target, stand_ins } = this.graph.edges;
    return picked === null ? [] : [source[picked], target[picked], ...stand_ins[picked]].filter(node => this.places.x[node] !== null);
  }

  /** Bring the selected node into view, closely enough to tell its neighbours apart. */
  showSelected() {
    const { node } = this.view.own;
    if (this.pickedNodes().length) return this.frameOn(this.pickedNodes(), Math.sqrt(this.placed.length) / 2);
    if (this.places.x[node] === null) return;
    this.showAll();
    const [x, y] = this.pixel(node), others = this.neighbours().slice(1).map(other => this.pixel(other));
    const distances = others.map(([u, v]) => Math.hypot(u - x, v - y)).sort((a, b) => a - b);
    const usual = distances[Math.floor(distances.length / 2)], closest = this.placed.length / 60;
    const k = usual ? Math.min(this.height / 5 / usual, closest, DEEPEST_ZOOM) : Math.sqrt(closest);
    if (k > 1.5) {
      const centred = d3.zoomIdentity.translate(this.width / 2, this.height / 2).scale(k).translate(-x, -y);
      this.zoom.transform(this.surface, centred);
    }
  }

  /** Return the selected node and those that it is paired with, if they have a place. */
  neighbours() {
    const { own } = this.view, { edges, links } = this.graph;
    const ends = (pairs, listed) => listed.flatMap(pair => [pairs.source[pair], pairs.target[pair]]);
    const nodes = [own.node, ...ends(edges, [...own.drivers, ...own.followers]), ...ends(links, own.links)];
    return [...new Set(nodes)].filter(node => this.places.x[node] !== null);
  }

  show(view) {
    this.view = view;
    this.redraw();
  }

  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  draw() {
    this.pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    this.pen.clearRect(0, 0, this.width, this.height);
    this.pen.font = "12px system-ui, sans-serif";
    this.paint();
  }

  paint() {
    const { view, graph } = this, { own } = view;
    this.arrows = [];
    const cell = this.places.cell ? this.scale * this.places.cell[0] : 0;
    const visible = this.placed.filter(node => this.inView(this.pixel(node), cell));
    this.radius = Math.min(Math.max(110 / Math.sqrt(visible.length + 1), 1), 6, cell / 8 || Infinity);
    if (cell) this.drawCells(visible);
    if (this.places.patches) this.drawPatches();
    const faint = own ? 0.15 : 1;
    const drawn = [this.drawLines(graph.edges, view.edges, faint), this.drawLines(graph.links, view.links, faint)];
    this.drawCoastlines();
    if (!cell) this.drawNodes(visible, own ? 0.4 : 1);
    if (this.places.axes.length) this.drawAxes();
    if (own) this.drawSelected();
    else if (!cell && visible.length <= MOST_LABELLED) {
      // The ends of the strongest edges are named first.
      const ends = view.edges.slice(0, MOST_LABELLED).flatMap(edge => [graph.edges.source[edge], graph.edges.target[edge]]);
      const isVisible = new Set(visible), named = [...new Set([...ends, ...visible])].filter(node => isVisible.has(node));
      this.drawLabels(named, visible.length > 60 ? 12 : Infinity);
    }
    this.onDraw(...drawn, this.placed.length - visible.length);
  }

  drawSelected() {
    const { own } = this.view, nodes = this.neighbours();
    this.radius = Math.max(this.radius, 3);
    this.drawLines(this.graph.edges, [...own.drivers, ...own.followers], 1, true);
    this.drawLines(this.graph.links, own.links, 1, true);
    this.drawNodes(nodes, 1);
    const standIns = own.picked === null ? [] : this.graph.edges.stand_ins[own.picked];
    this.drawRings(standIns, STAND_IN);
    this.drawRings(own.picked === null ? [own.node] : [this.graph.edges.source[own.picked], this.graph.edges.target[own.picked]], INK);
    this.drawLabels([...new Set([...this.pickedNodes(), ...nodes.slice(0, this.places.cell ? 1 : MOST_LABELLED)])], Infinity);
  }

  drawRings(nodes, colour) {
    for (const node of nodes.filter(node => this.places.x[node] !== null)) {
      Object.assign(this.pen, { strokeStyle: colour, lineWidth: 2 }).beginPath();
      this.pen.arc(...this.pixel(node), this.radius + 3, 0, 2 * Math.PI);
      this.pen.stroke();
    }
  }

  /** Shade each cell by how many nodes it drives. */
  drawCells(nodes) {
    const { pen, places } = this, [width, height] = [places.cell[0], places.cell[1] * places.aspect].map(side => side * this.scale);
    const gap = width > 8 ? 1 : -0.5;
    for (const node of nodes) {
      const [x, y] = this.pixel(node), shade = Math.ceil(Math.log(this.view.followers[node] + 1) / Math.log(3));
      pen.fillStyle = SHADES[Math.min(shade, SHADES.length - 1)];
      pen.fillRect(x - width / 2, y - height / 2, width - gap, height - gap);
    }
  }

  drawPatches() {
    const { boxes, region, colours } = this.places.patches, selected = this.view.own?.node;
    boxes.forEach((box, place) => {
      this.pen.fillStyle = region[place] === selected ? SELECTED_REGION : colours[region[place]];
      this.pen.fillRect(...this.boxOf(box));
    });
  }

  drawCoastlines() {
    const pen = Object.assign(this.pen, { strokeStyle: this.places.cell ? "#333" : "#777", lineWidth: 0.9, lineJoin: "round" });
    for (const line of this.places.coastlines) {
      pen.beginPath();
      for (let at = 0; at < line.length; at += 2) pen.lineTo(this.toX(line[at]), this.toY(line[at + 1]));
      pen.stroke();
    }
  }

  drawNodes(nodes, alpha) {
    const { pen, radius } = this, { community } = this.places;
    pen.globalAlpha = alpha;
    for (const node of nodes) {
      const [x, y] = this.pixel(node), group = community?.[node];
      pen.fillStyle = !community ? "#555" : group < 0 ? "#aaa" : COMMUNITIES[group % COMMUNITIES.length];
      if (radius < 2) pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
      else {
        pen.beginPath();
        pen.arc(x, y, community ? radius : Math.max(0.6 * radius, 2.5), 0, 2 * Math.PI);
        pen.fill();
      }
    }
    pen.globalAlpha = 1;
  }

  /** Draw the strongest of the pairs that have an end in view, and count both. */
  drawLines(pairs, listed, alpha, bold = false) {
    const { pen, places } = this, lines = [], dashed = pairs === this.graph.links;
    const area = Math.min(this.width, this.scale * this.size[0] + 2 * MARGIN)
      * Math.min(this.height, this.scale * places.aspect * this.size[1] + 2 * MARGIN);
    let inView = 0, drawn = 0, ink = 0;
    for (const pair of listed) {
      const source = pairs.source[pair], target = pairs.target[pair];
      if (places.x[source] === null || places.x[target] === null) continue;
      const from = this.pixel(source), to = this.pixel(target);
      if (!(this.inView(from) || this.inView(to))) continue;
      if (++inView > MOST_LINES || (!bold && drawn >= ALWAYS_DRAWN && ink > MOST_INK * area)) continue;
      drawn++;
      // On the globe an edge goes the short way round, so one across the seam is drawn at both ends.
      const turn = places.kind === "map" ? Math.round((places.x[target] - places.x[source]) / 360) * 360 * this.scale : 0;
      lines.push([pair, from, [to[0] - turn, to[1]]]);
      if (turn) lines.push([pair, [from[0] + turn, from[1]], to]);
      ink += Math.min(Math.hypot(to[0] - turn - from[0], to[1] - from[1]), this.width);
    }
    alpha *= Math.min(Math.max(0.07 * area / ink, 0.2), bold ? 1 : 0.85);
    const sizes = dashed ? pairs?.partial_correlation : pairs.strength;
    const largest = lines.reduce((most, [pair]) => Math.max(most, Math.abs(sizes[pair])), 0) || 1;
    if (!dashed) this.arrows = bold ? [...this.arrows, ...lines] : lines;
    for (const [pair, from, to] of lines) {
      const isPale = !dashed && this.graph.doubtOf(pair) && pair !== this.view.own?.picked;
      pen.globalAlpha = isPale ? PALE * alpha : alpha;
      pen.strokeStyle = pen.fillStyle = dashed ? SAME_STEP : sizes[pair] > 0 ? RAISES : LOWERS;
      pen.lineWidth = (bold || drawn < ALWAYS_DRAWN ? 1.1 : 0.6) + 1.6 * Math.abs(sizes[pair]) / largest;
      if (!dashed && pair === this.view.own?.picked) pen.lineWidth += 1.5;
      pen.setLineDash(dashed && (bold || lines.length < 500) ? [5, 3] : []);
      this.drawArrow(from, to, !dashed || pairs.direction_z[pair] >= 2);
    }
    pen.setLineDash([]);
    pen.globalAlpha = 1;
    return { drawn, inView };
  }

  /** Return the point that an arrow bends towards, so that an edge and its reverse are both seen. */
  static bendOf([x0, y0], [x1, y1]) {
    const bend = Math.min(0.12, 30 / Math.hypot(x1 - x0, y1 - y0));
    return [(x0 + x1) / 2 + bend * (y1 - y0), (y0 + y1) / 2 - bend * (x1 - x0)];
  }

  drawArrow([x0, y0], [x1, y1], headed) {
    const { pen } = this, length = Math.hypot(x1 - x0, y1 - y0), [cx, cy] = Scene.bendOf([x0, y0], [x1, y1]);
    if (length < 1) return;
    const last = Math.hypot(x1 - cx, y1 - cy), ux = (x1 - cx) / last, uy = (y1 - cy) / last;
    const short = Math.min(this.radius, length / 4), head = headed ? Math.min(4 + 2.5 * pen.lineWidth, length / 2.5) : 0;
    const tipX = x1 - short * ux, tipY = y1 - short * uy, x = tipX - head * ux, y = tipY - head * uy;
    pen.beginPath();
    pen.moveTo(x0, y0);
    pen.quadraticCurveTo(cx, cy, x, y);
    pen.stroke();
    pen.beginPath();
    pen.moveTo(tipX, tipY);
    pen.lineTo(x - 0.4 * head * uy, y + 0.4 * head * ux);
    pen.lineTo(x + 0.4 * head * uy, y - 0.4 * head * ux);
    pen.fill();
  }

  /** Name the nodes in this order, wherever there is still room. */
  drawLabels(nodes, most) {
    const taken = [];
    for (const node of nodes) {
      const name = this.graph.names[node], [x, y] = this.pixel(node);
      const text = name.length > LONGEST_LABEL ? `${name.slice(0, LONGEST_LABEL - 1)}\u2026` : name;
      const width = this.pen.measureText(text).width, left = Math.min(Math.max(x - width / 2, 2), this.width - width - 2);
      const isFree = top => !taken.some(other => left < other.right && other.left < left + width && Math.abs(other.top - top) < 13);
      const top = [y - this.radius - 5, y + this.radius + 13].find(isFree);
      if (taken.length >= most || !this.inView([x, y]) || top === undefined) continue;
      taken.push({ left: left - 3, right: left + width + 3, top });
      this.write(text, left, top, INK);
    }
  }

  drawAxes() {
    const ticks = (toPixel, side) => {
      const perUnit = toPixel(1) - toPixel(0), at = pixel => (pixel - toPixel(0)) / perUnit;
      const rough = 90 / Math.abs(perUnit), power = 10 ** Math.floor(Math.log10(rough));
      const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough);
      const [low, high] = [at(30), at(side - 50)].sort((a, b) => a - b), first = Math.ceil(low / step);
      return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, n) => Number(((first + n) * step).toPrecision(10)));
    };
    const [across, up] = this.places.axes, onMap = this.places.kind === "map";
    for (const x of ticks(x => this.toX(x), this.width)) {
      // A map may be cut elsewhere than the data's longitudes are, and is numbered as those are.
      const { west } = this.places, text = onMap ? Number((((x - west) % 360 + 360) % 360 + west).toPrecision(10)) : x;
      this.write(text, this.toX(x) - this.pen.measureText(text).width / 2, this.height - 5);
    }
    for (const y of ticks(y => this.toY(y), this.height)) {
      if (!onMap || Math.abs(y) <= 90) this.write(y, 4, this.toY(y) + 4);
    }
    this.write(across, this.width - this.pen.measureText(across).width - 5, this.height - 5);
    this.write(up, 4, 14);
  }

  write(text, x, y, colour = "#595959") {
    const pen = Object.assign(this.pen, { strokeStyle: "white", lineWidth: 3, fillStyle: colour });
    pen.strokeText(text, x, y);
    pen.fillText(text, x, y);
  }
}
