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
  const cell = row => element("button", { onclick: () => select(nodeOf(row)), title: names[nodeOf(row)] }, names[nodeOf(row)]);
  return { heading, className: "", cell, compare: (a, b) => byText(names[nodeOf(a)], names[nodeOf(b)]) };
}

const qColumn = pairs => numberColumn("q-value", pairs.q_value, q => (q < 1e-99 ? "<1e-99" : figure(q, 2)));

function intervalOf(edges, edge) {
  return edges.lower[edge] === null ? "" : `${figure(edges.lower[edge])} to ${figure(edges.upper[edge])}`;
}

/** Return the name and the values of the figure to quote. Only tests give an estimate, and those of the first release gave none. */
function quoted(edges) {
  return edges.estimate.some(own => own !== null) ? ["estimate", edges.estimate] : ["weight", edges.weight];
}

/** The figure to quote is a button that picks its edge. */
function edgeColumns(edges, pick) {
  const [name, values] = quoted(edges), delay = numberColumn("delay", edges.lag, String);
  const cell = edge => element("button", { onclick: () => pick(edge), title: "Show this edge" }, figure(values[edge]));
  const size = { ...numberColumn(name, values), cell };
  const interval = { ...numberColumn("95% interval", edges.lower), cell: edge => intervalOf(edges, edge) };
  return edges.q_value ? [size, interval, delay, qColumn(edges)] : [size, delay];
}

/** Where room is short, a doubt only says that there is one. */
function doubtColumn(doubtOf, pick, isShort) {
  const words = edge => (doubtOf(edge) ? (isShort ? "why?" : doubtOf(edge)) : "firm");
  const cell = edge => element("button", { onclick: () => pick(edge) }, words(edge));
  return { heading: "doubt", className: "", cell, compare: (a, b) => byText(doubtOf(a), doubtOf(b)) };
}

function linkColumns(links) {
  return [
    numberColumn("partial corr.", links.partial_correlation),
    numberColumn("direction z", links.direction_z, z => z.toFixed(1)),
    qColumn(links),
  ];
}

/**
 * Return a titled table of these rows, which shows more of them on request.
 * `sorts` remembers each table's order by its id. So many more rows are `hidden` as in doubt.
 */
function listing(id, title, columns, given, sorts, hidden = 0) {
  const heading = element("h3", {}, `${title} (${whole(given.length)})`);
  const note = hidden ? `${counted(hidden, "edge")} in doubt ${hidden === 1 ? "is" : "are"} hidden.` : "";
  if (!given.length) return element("section", { id }, heading, element("p", {}, hidden ? `None is firm. ${note}` : "None at this rate."));
  const rows = [...given], body = element("tbody"), more = element("button", { className: "more" });

  function grow() {
    const next = rows.slice(body.rows.length, body.rows.length + ROWS_AT_ONCE);
    const cells = row => columns.map(({ className, cell }) => element("td", { className }, cell(row)));
    body.append(...next.map(row => element("tr", {}, ...cells(row))));
    more.textContent = `Show more (${whole(rows.length - body.rows.length)} left)`;
    more.hidden = body.rows.length === rows.length;
  }

  function fill() {
    const { by, sign } = sorts[id] ?? {};
    columns.forEach((column, place) => {
      headings[place].ariaSort = column.heading !== by ? null : sign > 0 ? "ascending" : "descending";
      if (column.heading === by) rows.sort((a, b) => sign * column.compare(a, b));
    });
    body.replaceChildren();
    grow();
  }

  const headings = columns.map(({ heading: by, className }) => {
    function onclick() {
      sorts[id] = { by, sign: sorts[id]?.by === by ? -sorts[id].sign : 1 };
      fill();
    }
    return element("th", { scope: "col", className }, element("button", { onclick }, by));
  });
  more.onclick = () => {
    const first = body.rows.length;
    grow();
    body.rows[first].querySelector("button").focus();
  };
  fill();
  const table = element("table", {}, element("thead", {}, element("tr", {}, ...headings)), body);
  return element("section", { id }, heading, element("div", { className: "rows" }, table, more), ...(note ? [element("p", {}, note)] : []));
}
