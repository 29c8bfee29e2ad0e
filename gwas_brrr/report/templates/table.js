// Sorts and searches all rows, but draws one page of them, so that 20,000 regions do not lag.
(() => {
  const PAGE = 25;
  const byId = (id) => document.getElementById(id);
  const { names, columns, labels, sorted } = JSON.parse(byId("table-data").textContent);
  for (const name in labels) columns[name] = columns[name].map((code) => labels[name][code] ?? null);
  const order = columns.region.map((_, row) => row);
  const searched = ["region", "lead_snp", "carried_by", "top_trait", "status"];
  const words = order.map((row) => searched.map((name) => columns[name][row]).join("\n").toLowerCase());
  const collator = new Intl.Collator("en", { numeric: true });
  const table = byId("regions");
  let first = 0;

  function show(value) {
    if (value === null) return "NA";
    if (typeof value === "string" || Number.isInteger(value)) return String(value);
    return value < 0.001 ? value.toExponential(2) : value.toPrecision(3);
  }

  function draw() {
    const query = byId("search").value.trim().toLowerCase();
    const rows = order.filter((row) => words[row].includes(query));
    table.tBodies[0].replaceChildren();
    for (const row of rows.slice(first, first + PAGE)) {
      const line = table.tBodies[0].insertRow();
      for (const name of names) line.insertCell().textContent = show(columns[name][row]);
    }
    const last = Math.min(first + PAGE, rows.length);
    byId("count").textContent = rows.length ? `${first + 1} to ${last} of ${rows.length}` : "No match";
    byId("previous").disabled = first === 0;
    byId("next").disabled = last === rows.length;
  }

  function sortBy(heading, values) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    order.sort((a, b) => {
      const [x, y] = [values[a], values[b]];
      if (x === null || y === null) return (x === null) - (y === null) || a - b;
      return sign * (typeof x === "string" ? collator.compare(x, y) : x - y) || a - b;
    });
    turnTo(0);
  }

  function turnTo(row) {
    first = row;
    draw();
  }

  for (const name of names) {
    const heading = table.tHead.rows[0].appendChild(document.createElement("th"));
    heading.appendChild(document.createElement("button")).textContent = name;
    heading.addEventListener("click", () => sortBy(heading, columns[name]));
    if (name === sorted) heading.setAttribute("aria-sort", "ascending");
  }
  byId("search").addEventListener("input", () => turnTo(0));
  byId("previous").addEventListener("click", () => turnTo(first - PAGE));
  byId("next").addEventListener("click", () => turnTo(first + PAGE));
  draw();
})();
