// Sorting, filtering and folding. The page reads without them, so their controls start hidden.
"use strict";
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
    head.tabIndex = 0;
    head.addEventListener("keydown", ({ key }) => key === "Enter" && head.click());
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

// Nothing ticked means everything.
const ticked = (name) => all(`[name=${name}]:checked`, filters).map((box) => box.value);
const allows = (chosen, names) => !chosen.length || names.some((name) => chosen.includes(name));

function filterTable(block, choice, words) {
  const titles = all("th", block).map((head) => head.textContent), rows = all("tbody tr", block);
  const columns = Object.keys(choice).filter((name) => titles.includes(name));
  for (const row of rows) {
    const labels = words.length ? all(".l", row).map((cell) => cell.textContent).join(" ") : "";
    row.hidden = !(
      columns.every((name) => allows(choice[name], [row.cells[titles.indexOf(name)].textContent])) &&
      words.every((word) => labels.toLowerCase().includes(word))
    );
  }
  const shown = rows.filter((row) => !row.hidden).length, count = block.querySelector(".count");
  if (!shown) count.textContent = "No row of this table matches the choice.";
  else if (shown < rows.length) count.textContent = `${shown} of ${rows.length} rows match the choice.`;
  else count.textContent = count.dataset.whole;
}

function applyChoice() {
  const choice = { Method: ticked("Method"), Condition: ticked("Condition") };
  const text = filters.elements.words.value.trim();
  const words = text.toLowerCase().split(/\s+/).filter(Boolean);
  for (const block of all(".explore")) filterTable(block, choice, words);
  for (const mark of all("[data-method]")) {
    const names = (key) => JSON.parse(mark.dataset[key.toLowerCase()]);
    mark.classList.toggle("faded", Object.keys(choice).some((key) => !allows(choice[key], names(key))));
  }
  for (const [name, chosen] of Object.entries(choice)) {
    const label = `${chosen.length || "All"} ${name.toLowerCase()}${chosen.length === 1 ? "" : "s"}`;
    filters.querySelector(`[data-for=${name}]`).textContent = label;
  }
  const parts = [...Object.values(choice).map((chosen) => chosen.join("; ")), text && `rows with “${text}”`];
  const status = document.getElementById("choice"), said = parts.filter(Boolean).join(" · ");
  status.textContent = `Showing only: ${said}. Other rows are hidden, and other marks are faded.`;
  status.hidden = filters.elements.clear.disabled = !said;
}

all(".explore table").forEach(makeSortable);
filters.hidden = false;
filters.addEventListener("input", applyChoice);
filters.addEventListener("submit", (event) => event.preventDefault());
filters.elements.clear.addEventListener("click", () => (filters.reset(), applyChoice()));
// After Back or a reload, the browser fills the controls in again without an event of their own.
addEventListener("pageshow", () => setTimeout(applyChoice));
addEventListener("click", ({ target }) => {
  for (const menu of all("details[open]", filters)) menu.open = menu.contains(target);
});
filters.elements.unfold.addEventListener("click", ({ target }) => {
  const open = target.textContent === "Unfold";
  all("main details").forEach((fold) => (fold.open = open));
  target.textContent = open ? "Fold" : "Unfold";
});
