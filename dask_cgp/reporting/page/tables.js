// Tables that sort and grow. Names reach the page as text nodes alone, so markup stays text.

const ROWS_AT_ONCE = 100;
const byText = new Intl.Collator(undefined, { numeric: true }).compare;

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const whole = count => count.toLocaleString("en");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

function figure(value, digits = 3) {
  if (value === null) return "";
  const size = Math.abs(value), plain = size === 0 || (size >= 1e-3 && size < 1e5);
  return plain ? String(Number(value.toPrecision(digits))) : value.toExponential(digits - 1);
}

/** A column has a heading, and gives each row's cell and what to sort it by. */
function numberColumn(heading, values, show = figure) {
  const compare = (a, b) => values[a] - values[b];
  return { heading, className: "number", cell: row => show(values[row]), compare };
}

function nodeColumn(heading, nodeOf, names, select) {
  const cell = row => element("button", { onclick: () => select(nodeOf(row)) }, names[nodeOf(row)]);
  return { heading, className: "", cell, compare: (a, b) => byText(names[nodeOf(a)], names[nodeOf(b)]) };
}

const qColumn = pairs => numberColumn("q-value", pairs.q_value, q => (q < 1e-99 ? "<1e-99" : figure(q, 2)));

function edgeColumns(edges) {
  const delay = numberColumn("delay", edges.lag, String);
  if (!edges.q_value) return [numberColumn("weight", edges.weight), delay];
  // The first release stored no unshrunk weights.
  const estimates = edges.estimate.map((own, edge) => own ?? edges.weight[edge]);
  const span = edge => (edges.lower[edge] === null ? "" : `${figure(edges.lower[edge])} to ${figure(edges.upper[edge])}`);
  return [numberColumn("estimate", estimates), { ...numberColumn("95% interval", edges.lower), cell: span }, delay, qColumn(edges)];
}

/** Each doubt is a button that picks its edge. Where room is short, it only says that there is one. */
function doubtColumn(doubtOf, pick, isShort) {
  const cell = edge => (doubtOf(edge) ? element("button", { onclick: () => pick(edge) }, isShort ? "why?" : doubtOf(edge)) : "firm");
  return { heading: "doubt", className: "", cell, compare: (a, b) => byText(doubtOf(a), doubtOf(b)) };
}

function linkColumns(links) {
  return [
    numberColumn("partial corr.", links.partial_correlation),
    numberColumn("direction z", links.direction_z, z => z.toFixed(1)),
    qColumn(links),
  ];
}

/** Return a titled table of these rows, which shows more of them on request. */
function listing(id, title, columns, given) {
  const heading = element("h3", {}, `${title} (${whole(given.length)})`);
  if (!given.length) return element("section", { id }, heading, element("p", {}, "None at this rate."));
  const rows = [...given], body = element("tbody"), more = element("button", { className: "more" });

  function grow() {
    const next = rows.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE);
    const cells = row => columns.map(({ className, cell }) => element("td", { className }, cell(row)));
    body.append(...next.map(row => element("tr", {}, ...cells(row))));
    more.textContent = `Show more (${whole(rows.length - body.rows.length)} left)`;
    more.hidden = body.rows.length === rows.length;
  }

  const headings = columns.map((column, place) => {
    function onclick() {
      const sign = headings[place].ariaSort === "ascending" ? -1 : 1;
      for (const other of headings) other.ariaSort = null;
      headings[place].ariaSort = sign > 0 ? "ascending" : "descending";
      rows.sort((a, b) => sign * column.compare(a, b));
      body.replaceChildren();
      grow();
    }
    const button = element("button", { onclick }, column.heading);
    return element("th", { scope: "col", className: column.className }, button);
  });
  more.onclick = () => {
    const first = body.rows.length;
    grow();
    body.rows[first].querySelector("button").focus();
  };
  grow();
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  return element("section", { id }, heading, element("div", { className: "rows" }, table, more));
}
