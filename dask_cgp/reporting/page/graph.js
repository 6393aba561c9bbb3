// The graph, and the questions that the page asks of it. Nodes and pairs are known by position.

/** The edges, or the same-step links: columns of equal length, strongest first. */
class Pairs {
  constructor(columns) {
    Object.assign(this, columns);
  }

  /** Return the pairs that are listed at a false discovery rate. With no rate, that is all. */
  at(rate) {
    const all = Array.from(this.source.keys());
    return rate === null || !this.q_value ? all : all.filter(pair => this.q_value[pair] <= rate);
  }

  /** Say whether the page lacks some of the pairs that this rate would list. */
  isCutAt(rate) {
    return this.left_out > 0 && (rate === null || rate >= this.first_left_out_q);
  }
}

class Graph {
  constructor(data) {
    Object.assign(this, data);
    this.edges = new Pairs(data.edges);
    this.links = data.links && new Pairs(data.links);
    this.plainNames = this.names.map(Graph.plain);
  }

  static plain(text) {
    return text.normalize("NFKD").replace(/[\p{M}\u00b0]/gu, "").replaceAll("\u2212", "-").toLowerCase();
  }

  /** Return the nodes whose names hold all the words: the very name first, then its beginnings. */
  search(text) {
    const wanted = Graph.plain(text).trim(), words = wanted.split(/[\s,]+/);
    const ranks = [[], [], [], [], []];
    this.plainNames.forEach((name, node) => {
      if (!words.every(word => name.includes(word))) return;
      const own = name.split(/[\s,]+/);
      const tests = [
        this.names[node] === text,
        name === wanted,
        words.every(word => own.includes(word)),
        name.startsWith(wanted),
        true,
      ];
      ranks[tests.indexOf(true)].push(node);
    });
    return ranks.flat();
  }

  /** Return an edge's doubts in words. A firm one has none. */
  doubtOf(edge) {
    return this.doubts?.[this.edges.doubt[edge]] ?? "";
  }

  /** Return what there is to show in a state of the page. Its node and its edge may be null. */
  view({ rate, onlyFirm, withLinks, node, edge: picked }) {
    const passing = this.edges.at(rate), isHidden = edge => onlyFirm && this.doubtOf(edge) !== "";
    const edges = passing.filter(edge => !isHidden(edge)), hidden = passing.filter(isHidden);
    const { source, target } = this.edges;
    const links = withLinks ? this.links.at(rate ?? 0.05) : [];
    const [drivers, followers] = [0, 1].map(() => new Uint32Array(this.names.length));
    for (const edge of edges) {
      drivers[target[edge]]++;
      followers[source[edge]]++;
    }
    const own = node === null ? null : {
      node,
      picked: edges.includes(picked) ? picked : null,
      drivers: edges.filter(edge => target[edge] === node),
      followers: edges.filter(edge => source[edge] === node),
      hiddenDrivers: hidden.filter(edge => target[edge] === node).length,
      hiddenFollowers: hidden.filter(edge => source[edge] === node).length,
      links: links.filter(link => this.links.source[link] === node || this.links.target[link] === node),
    };
    return { edges, hidden: hidden.length, links, drivers, followers, own };
  }
}
