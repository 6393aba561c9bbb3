// The page's state, which is a rate, a node, an edge and two switches, and all that changes it.

const RATES = [0.0001, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1];
const MOST_MATCHES = 12, PAN = 60, ZOOM = 1.6;

const byId = id => document.getElementById(id);
const percent = rate => `${figure(100 * rate)}%`;
const graph = new Graph(JSON.parse(byId("graph").textContent));
const scene = new Scene(byId("scene"), graph, sayWhatIsDrawn);
const [slider, firmSwitch, linkSwitch, search, matches] = ["rate", "only-firm", "show-links", "search", "matches"].map(byId);
let selected = null, picked = null;

function update(listsToo = true) {
  const rate = graph.fdr === null ? null : RATES[slider.value];
  const view = graph.view(rate, firmSwitch.checked, linkSwitch.checked, selected, picked);
  byId("rate-text").value = slider.ariaValueText = rate === null ? "not tested" : percent(rate);
  byId("count").textContent = countText(view, rate);
  byId("clear").hidden = !view.own;
  byId("node-name").textContent = view.own ? graph.names[selected] : "Click or search a node";
  byId("edge").replaceChildren(...(view.own && view.own.picked !== null ? aboutEdge(picked) : []));
  byId("node").replaceChildren(...(view.own ? nodeTables(view.own) : [leaders(view)]));
  if (listsToo) byId("lists").replaceChildren(...allPairs(view));
  scene.show(view);
}

function select(node, edge = null) {
  [selected, picked] = [node, edge];
  update(false);
  byId("panel").scrollTop = 0;
}

/** Select from a table or a search, where the node may be out of sight. */
function goTo(node, edge = null) {
  select(node, edge);
  scene.showSelected();
  byId("scene").scrollIntoView({ block: "nearest" });
  byId("node-name").focus({ preventScroll: true });
}

function countText({ edges, links }, rate) {
  const doubted = edges.filter(edge => graph.doubtOf(edge)).length;
  const found = counted(edges.length, "edge") + (linkSwitch.checked ? ` and ${counted(links.length, "same-step link")}` : "");
  const meaning =
    rate === null ? ". No test says which edges to believe." + (links.length ? " The links are at a rate of 5%." : "")
    : rate === 1 ? ": all that the model holds, however doubtful."
    : document.querySelector("#trust.bad") ? ". The q-values cannot be trusted, so far more may be false than this rate says."
    : doubted ? `: about ${percent(rate)} should be chance, and ${whole(doubted)} of the edges ${doubted === 1 ? "is" : "are"} in doubt.`
    : edges.length + links.length ? `, of which about ${percent(rate)} should be false.`
    : " at this rate.";
  const cut = (pairs, noun) => {
    if (!pairs.isCutAt(rate)) return "";
    const which = pairs.q_value ? `, with q-values from ${figure(pairs.first_left_out_q, 2)}` : ", the weakest";
    return ` This page leaves out ${counted(pairs.left_out, `more ${noun}`)}${which}.`;
  };
  return found + meaning + cut(graph.edges, "edge") + (linkSwitch.checked ? cut(graph.links, "link") : "");
}

function sayWhatIsDrawn(edges, links) {
  const cut = ({ drawn, inView }, noun) =>
    drawn < inView ? `Drawn: the ${whole(drawn)} strongest of ${counted(inView, noun)} in view; zoom in for the rest. ` : "";
  byId("drawn").textContent = cut(edges, "edge") + cut(links, "link");
}

function placementText() {
  const { kind, cell, patches, stretch } = graph.places, excluded = Object.keys(graph.excluded).length;
  const lost = graph.names.length - excluded - scene.placed.length;
  const grouped = graph.fdr === null ? "" : ` at a rate of ${percent(graph.fdr)}`;
  return [
    kind === "communities" && `Nodes are placed and coloured by community${grouped}; grey ones have no edge.`,
    cell && "A darker cell drives more nodes.",
    patches && "Each patch is a region, whose mean is the node.",
    stretch > 1 && `The field is narrow, and is drawn ${stretch} times too tall.`,
    excluded && `Not drawn: ${counted(excluded, "node")} that the fit set aside.`,
    lost && `Not drawn: ${counted(lost, "node")} with no coordinates, which a search still finds.`,
  ].filter(Boolean).join(" ");
}

const nodesOf = (heading, ends) => nodeColumn(heading, row => ends[row], graph.names, goTo);
const doubts = isShort => (graph.doubts ? [doubtColumn(edge => graph.doubtOf(edge), pick, isShort)] : []);

function pick(edge) {
  const { source, target } = graph.edges;
  goTo(source[edge] === selected ? selected : target[edge], edge);
}

function aboutEdge(edge) {
  const { names, edges: { source, target, stand_ins } } = graph;
  const about = element("p", {}, element("b", {}, `${names[source[edge]]} \u2192 ${names[target[edge]]}`), `: ${graph.doubtOf(edge)}.`);
  const buttons = stand_ins[edge].map(node => element("button", { onclick: () => goTo(node) }, names[node]));
  return buttons.length ? [about, element("p", { id: "stand-ins" }, "Stand-ins, ringed in orange: ", ...buttons)] : [about];
}

function nodeTables({ node, drivers, followers, links }) {
  if (node in graph.excluded) return [element("p", {}, `The fit set this node aside: ${graph.excluded[node]}.`)];
  const { edges } = graph;
  return [
    listing("drivers", "Driven by", [nodesOf("source", edges.source), ...edgeColumns(edges), ...doubts(true)], drivers),
    listing("followers", "Drives", [nodesOf("target", edges.target), ...edgeColumns(edges), ...doubts(true)], followers),
    ...(linkSwitch.checked ? [linkTable("own-links", links)] : []),
  ];
}

function linkTable(id, listed) {
  const { links } = graph, ends = [nodesOf("source", links.source), nodesOf("target", links.target)];
  return listing(id, "Same-step links", [...ends, ...linkColumns(links)], listed);
}

function leaders({ drivers, followers }) {
  const nodes = Array.from(graph.names.keys()).filter(node => drivers[node] + followers[node]);
  const columns = [
    nodeColumn("node", node => node, graph.names, goTo),
    numberColumn("drives", followers, whole),
    numberColumn("driven by", drivers, whole),
  ];
  return listing("leaders", "Nodes with edges", columns, nodes.sort((a, b) => followers[b] - followers[a]));
}

function allPairs(view) {
  const { edges } = graph, ends = [nodesOf("source", edges.source), nodesOf("target", edges.target)];
  const columns = [...ends, ...edgeColumns(edges), numberColumn("strength", edges.strength), ...doubts(false)];
  const table = listing("edges", "All edges, strongest first", columns, view.edges);
  return linkSwitch.checked ? [table, linkTable("links", view.links)] : [table];
}

function wireSearch() {
  let found = [], active = 0;

  function offer(nodes, first = 0) {
    [found, active] = [nodes, first];
    const options = nodes.slice(0, MOST_MATCHES).map((node, place) => element("li", {
      id: `match-${place}`,
      role: "option",
      ariaSelected: String(place === active),
      // A click would come too late, as the list closes when the box loses the focus.
      onmousedown: event => {
        event.preventDefault();
        goTo(node);
      },
    }, graph.names[node]));
    const rest = nodes.length - options.length;
    const note = !nodes.length ? "No node has such a name." : rest ? `and ${whole(rest)} more` : "";
    matches.replaceChildren(...options, ...(note ? [element("li", { role: "none" }, element("small", {}, note))] : []));
    open(Boolean(search.value.trim()));
  }

  function open(shown) {
    [matches.hidden, search.ariaExpanded] = [!shown, String(shown)];
    search.setAttribute("aria-activedescendant", shown && found.length ? `match-${active}` : "");
  }

  search.oninput = search.onfocus = () => offer(search.value.trim() ? graph.search(search.value) : []);
  search.onblur = () => open(false);
  search.onkeydown = event => {
    const move = { ArrowDown: 1, ArrowUp: -1 }[event.key], count = Math.min(found.length, MOST_MATCHES);
    if (!count || !(move || event.key === "Enter")) return;
    event.preventDefault();
    if (move) offer(found, (active + move + count) % count);
    else goTo(found[active]);
  };
}

function wireScene() {
  const { canvas } = scene, tip = byId("tip");
  const keys = {
    ArrowLeft: () => scene.panBy(PAN, 0),
    ArrowRight: () => scene.panBy(-PAN, 0),
    ArrowUp: () => scene.panBy(0, PAN),
    ArrowDown: () => scene.panBy(0, -PAN),
    "+": () => scene.zoomBy(ZOOM),
    "=": () => scene.zoomBy(ZOOM),
    "-": () => scene.zoomBy(1 / ZOOM),
    0: () => scene.showAll(),
    Enter: () => select(scene.nodeAt(scene.width / 2, scene.height / 2, Infinity)),
  };
  canvas.onkeydown = event => {
    if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  };
  canvas.onclick = event => select(scene.nodeAt(event.offsetX, event.offsetY));
  canvas.onmouseleave = () => { tip.hidden = true; };
  canvas.onmousemove = ({ offsetX, offsetY }) => {
    const node = scene.nodeAt(offsetX, offsetY);
    [tip.hidden, canvas.style.cursor] = [node === null, node === null ? "" : "pointer"];
    tip.textContent = graph.names[node] ?? "";
    const left = Math.min(offsetX + 12, scene.width - tip.offsetWidth);
    Object.assign(tip.style, { left: `${left}px`, top: `${offsetY + 16}px` });
  };
  [byId("zoom-in").onclick, byId("zoom-out").onclick, byId("zoom-all").onclick] = [keys["+"], keys["-"], keys[0]];
}

function clear() {
  select(null);
  scene.showAll();
  scene.canvas.focus({ preventScroll: true });
}

slider.max = RATES.length - 1;
[slider.value, slider.disabled] = [RATES.indexOf(graph.fdr ?? 1), graph.fdr === null];
slider.oninput = firmSwitch.onchange = linkSwitch.onchange = () => update();
byId("clear").onclick = clear;
byId("explorer").onkeydown = ({ key, target }) => {
  if (key === "Escape" && target !== search && selected !== null) clear();
};
byId("placed").textContent = placementText();
wireSearch();
wireScene();
update();
