// Sorting, filtering and folding. The page reads without them, so their controls start hidden.
"use strict";
const all = (selector, root = document) => [...root.querySelectorAll(selector)];
const filters = document.getElementById("filters");
const collator = new Intl.Collator("en", { numeric: true });

// A number column sorts by the value before the brackets. What has none comes last either way.
function sortKey(cell) {
  if (cell.classList.contains("l")) return cell.textContent;
  const text = cell.textContent.replace(/^★ |,(?=\d{3})/g, "").replace("inf", "Infinity");
  const number = parseFloat(text);
  return Number.isNaN(number) ? (/\w/.test(text) ? text : null) : number;
}

function compare(a, b, direction) {
  if (a === null || b === null) return (a === null) - (b === null);
  const numbers = typeof a === "number" && typeof b === "number";
  return direction * (numbers ? (a > b) - (a < b) : collator.compare(a, b));
}

function makeSortable(table) {
  const body = table.tBodies[0], original = [...body.rows], heads = all("th", table);
  heads.forEach((head, column) => {
    const button = document.createElement("button");
    button.textContent = head.textContent;
    head.replaceChildren(button);
    head.addEventListener("click", () => {
      const order = { null: "ascending", ascending: "descending" }[head.getAttribute("aria-sort")];
      heads.forEach((other) => other.removeAttribute("aria-sort"));
      const rows = original.map((row) => [sortKey(row.cells[column]), row]);
      if (order) {
        head.setAttribute("aria-sort", order);
        rows.sort(([a], [b]) => compare(a, b, order === "ascending" ? 1 : -1));
      }
      table.classList.toggle("sorted", Boolean(order));
      body.append(...rows.map(([, row]) => row));
    });
  });
}

function filter(table) {
  const titles = all("th", table).map((head) => head.textContent);
  const chosen = all("select", filters)
    .map((select) => [titles.indexOf(select.name), select.value])
    .filter(([column, value]) => column >= 0 && value);
  const words = filters.elements.words.value.toLowerCase().split(/\s+/).filter(Boolean);
  for (const row of table.tBodies[0].rows) {
    const labels = words.length ? all(".l", row).map((cell) => cell.textContent).join(" ") : "";
    row.hidden = !(
      chosen.every(([column, value]) => row.cells[column].textContent === value) &&
      words.every((word) => labels.toLowerCase().includes(word))
    );
  }
}

const tables = all(".explore table");
tables.forEach(makeSortable);
filters.hidden = false;
for (const event of ["input", "change"]) filters.addEventListener(event, () => tables.forEach(filter));
filters.addEventListener("submit", (event) => event.preventDefault());
filters.elements.unfold.addEventListener("click", ({ target }) => {
  const open = target.textContent === "Unfold all";
  all("details").forEach((fold) => (fold.open = open));
  target.textContent = open ? "Fold all" : "Unfold all";
});

// The image is in the page once; its link takes it from there.
for (const link of all("figure .download")) {
  link.href = link.closest("figure").querySelector("img").src;
  link.hidden = false;
}

// On paper everything is unfolded, except the long tables that the reader has not opened.
let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded = all("details:not([open], .optional)");
  unfolded.forEach((fold) => (fold.open = true));
});
addEventListener("afterprint", () => unfolded.forEach((fold) => (fold.open = false)));
