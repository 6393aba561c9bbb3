// The page's state, and all that changes it. The controls, words, picture and tables all follow from it.

const RATES = [0.0001, 0.001, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1];
const MOST_MATCHES = 12, PAN = 60, ZOOM = 1.6;

const byId = id => document.getElementById(id);
const percent = rate => `${figure(100 * rate)}%`;
const graph = new Graph(JSON.parse(byId("graph").textContent));
const scene = new Scene(byId("scene"), graph, sayWhatIsDrawn);
const [slider, firmSwitch, linkSwitch, search, matches] = ["rate", "only-firm", "show-links", "search", "matches"].map(byId);
const firstState = () => ({ rate: graph.fdr, onlyFirm: false, withLinks: false, node: null, edge: null, sorts: {} });
const state = firstState();

/** Change the state and show it. The long lists do not depend on the node or the edge. */
function change(changes, listsToo = true) {
  const { rate, onlyFirm, withLinks, node } = Object.assign(state, changes), view = graph.view(state);
  [slider.value, firmSwitch.checked, linkSwitch.checked] = [RATES.indexOf(rate ?? 1), onlyFirm, withLinks];
  byId("rate-text").value = slider.ariaValueText = rate === null ? "not tested" : percent(rate);
  byId("count").textContent = countText(view);
  byId("clear").hidden = !view.own;
  byId("node-name").textContent = view.own ? graph.names[node] : "Click a node or an arrow, or search";
  byId("edge").replaceChildren(...(view.own && view.own.picked !== null ? aboutEdge(view.own.picked) : []));
  byId("node").replaceChildren(...(view.own ? nodeTables(view.own) : [leaders(view)]));
  if (listsToo) byId("lists").replaceChildren(...allPairs(view));
  scene.show(view);
}

function select(node, edge = null) {
  change({ node, edge }, false);
  byId("panel").scrollTop = 0;
}

/** Select from a table or a search, where the node may be out of sight. */
function goTo(node, edge = null) {
  select(node, edge);
  scene.showSelected();
  byId("scene").scrollIntoView({ block: "nearest" });
  byId("node-name").focus({ preventScroll: true });
}

/** Say how far the shown edges can be believed. */
function meaningOf({ edges, hidden, links }) {
  const { rate, onlyFirm } = state, doubted = edges.filter(edge => graph.doubtOf(edge)).length;
  if (rate === null) return `. No test says which edges to believe.${links.length ? " The links are at a rate of 5%." : ""}`;
  if (document.querySelector("#trust.bad")) return ". The q-values cannot be trusted, so far more may be false than this rate says.";
  if (onlyFirm) {
    const passed = `: the edges pass at ${percent(Math.min(rate, graph.fdr))}, and no other explanation was found for them.`;
    const capped = rate > graph.fdr ? ` No edge is firm at a rate over ${percent(graph.fdr)}, so this one adds none.` : "";
    return `${edges.length ? passed : "."}${capped}${hidden ? ` Hidden as in doubt: ${whole(hidden)}.` : ""}`;
  }
  if (rate === 1) return ": all that the model holds, however doubtful.";
  if (doubted) return `: about ${percent(rate)} should be chance, and ${whole(doubted)} of the edges ${doubted === 1 ? "is" : "are"} in doubt.`;
  return edges.length + links.length ? `, of which about ${percent(rate)} should be false.` : " at this rate.";
}

function shownText({ edges, links }) {
  const andLinks = state.withLinks ? ` and ${counted(links.length, "same-step link")}` : "";
  return counted(edges.length, state.onlyFirm ? "firm edge" : "edge") + andLinks;
}

function countText(view) {
  const cut = (pairs, noun) => {
    if (!pairs.isCutAt(state.rate)) return "";
    const which = pairs.q_value ? `, with q-values from ${figure(pairs.first_left_out_q, 2)}` : ", the weakest";
    return ` This page leaves out ${counted(pairs.left_out, `more ${noun}`)}${which}.`;
  };
  return shownText(view) + meaningOf(view) + cut(graph.edges, "edge") + (state.withLinks ? cut(graph.links, "link") : "");
}

/** Say what a downloaded picture shows. */
function caption() {
  const rate = state.onlyFirm ? Math.min(state.rate, graph.fdr) : state.rate;
  const atRate = rate === null ? "" : ` at a false discovery rate of ${percent(rate)}`;
  return `${shownText(scene.view)}${atRate}. ${byId("drawn").textContent.replaceAll("; zoom in for the rest", "")}`;
}

function sayWhatIsDrawn(edges, links, outside) {
  const cut = ({ drawn, inView }, noun) =>
    drawn < inView ? `Drawn: the ${whole(drawn)} strongest of ${counted(inView, noun)} in view; zoom in for the rest. ` : "";
  byId("drawn").textContent = cut(edges, "edge") + cut(links, "link") + (outside ? `Out of view: ${counted(outside, "node")}. ` : "");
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
  goTo(source[edge] === state.node ? state.node : target[edge], edge);
}

function aboutEdge(edge) {
  const { names, edges } = graph, [name, values] = quoted(edges), interval = intervalOf(edges, edge);
  const facts = [
    `${name} ${figure(values[edge])}${interval && ` (95% interval ${interval})`}`,
    `after ${counted(edges.lag[edge], "step")}`,
    ...(edges.q_value ? [`q-value ${qColumn(edges).cell(edge)}`] : []),
  ];
  const doubt = !graph.doubts ? "" : graph.doubtOf(edge) ? ` In doubt: ${graph.doubtOf(edge)}.` : " It is firm.";
  const ends = element("b", {}, `${names[edges.source[edge]]} \u2192 ${names[edges.target[edge]]}`);
  const about = element("p", {}, ends, `: ${facts.join(", ")}.${doubt}`);
  const buttons = edges.stand_ins[edge].map(node => element("button", { onclick: () => goTo(node) }, names[node]));
  return buttons.length ? [about, element("p", { id: "stand-ins" }, "Stand-ins, ringed in orange: ", ...buttons)] : [about];
}

function nodeTables({ node, drivers, followers, links, hiddenDrivers, hiddenFollowers }) {
  if (node in graph.excluded) return [element("p", {}, `The fit set this node aside: ${graph.excluded[node]}.`)];
  const { edges } = graph;
  return [
    listing("drivers", "Driven by", [nodesOf("source", edges.source), ...edgeColumns(edges, pick), ...doubts(true)], drivers, state.sorts, hiddenDrivers),
    listing("followers", "Drives", [nodesOf("target", edges.target), ...edgeColumns(edges, pick), ...doubts(true)], followers, state.sorts, hiddenFollowers),
    ...(state.withLinks ? [linkTable("own-links", links)] : []),
  ];
}

function linkTable(id, listed) {
  const { links } = graph, ends = [nodesOf("source", links.source), nodesOf("target", links.target)];
  return listing(id, "Same-step links", [...ends, ...linkColumns(links)], listed, state.sorts);
}

function leaders({ drivers, followers, edges, hidden }) {
  const nodes = Array.from(graph.names.keys()).filter(node => drivers[node] + followers[node]);
  const columns = [
    nodeColumn("node", node => node, graph.names, goTo),
    numberColumn("drives", followers, whole),
    numberColumn("driven by", drivers, whole),
  ];
  return listing("leaders", "Nodes with edges", columns, nodes.sort((a, b) => followers[b] - followers[a]), state.sorts, edges.length ? 0 : hidden);
}

function allPairs(view) {
  const { edges } = graph, ends = [nodesOf("source", edges.source), nodesOf("target", edges.target)];
  const columns = [...ends, ...edgeColumns(edges, pick), ...doubts(false)];
  const table = listing("edges", state.onlyFirm ? "Firm edges" : "All edges", columns, view.edges, state.sorts, view.hidden);
  return state.withLinks ? [table, linkTable("links", view.links)] : [table];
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
  canvas.onclick = ({ offsetX, offsetY }) => {
    const edge = scene.edgeAt(offsetX, offsetY);
    if (edge === null) select(scene.nodeAt(offsetX, offsetY));
    else pick(edge);
  };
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
  scene.showBulk();
  scene.canvas.focus({ preventScroll: true });
}

function reset() {
  search.value = "";
  change(firstState());
  scene.showBulk();
}

[slider.max, slider.disabled] = [RATES.length - 1, graph.fdr === null];
slider.oninput = () => change({ rate: RATES[slider.value] });
firmSwitch.onchange = () => change({ onlyFirm: firmSwitch.checked });
linkSwitch.onchange = () => change({ withLinks: linkSwitch.checked });
[byId("clear").onclick, byId("reset").onclick] = [clear, reset];
byId("save-csv").onclick = () => save("edges.csv", edgesAsCsv(graph, scene.view.edges));
byId("save-svg").onclick = () => saveSvg(scene, caption());
byId("save-png").onclick = () => savePng(scene, caption());
byId("explorer").onkeydown = ({ key, target }) => {
  if (key === "Escape" && target !== search && state.node !== null) clear();
};
// A link to a part of the page would leave it, inside a notebook's frame.
byId("skip").onclick = () => byId("after-explorer").focus();
// After Back, a browser may put the controls as they were, and must not have the last word.
addEventListener("pageshow", () => change({}));
byId("placed").textContent = placementText();
wireSearch();
wireScene();
reset();
