// What every page has: downloads, tables that fit a narrow screen, and unfolding for print.
"use strict";
const all = (selector, root = document) => [...root.querySelectorAll(selector)];

// The rows that are shown, in their order. A value and its error in brackets get a column each.
function shownAsCsv(table) {
  const number = "-?[\\d.]+(?:e[+-]?\\d+)?";
  const pair = new RegExp(`^(?:★ )?(${number}) \\((${number}|–)\\)$`);
  const rows = [...table.rows].filter((row) => !row.hidden);
  const columns = [...rows[0].cells].flatMap((head, place) => {
    const [title, ...texts] = rows.map((row) => row.cells[place].textContent);
    const isPaired = (text) => pair.test(text) || text === "–" || !text;
    if (head.matches(".l") || !texts.some((text) => pair.test(text)) || !texts.every(isPaired))
      return [[title, ...texts]];
    const part = (group) => texts.map((text) => text.match(pair)?.[group] ?? "");
    return [[title, ...part(1)], [`${title} MCSE`, ...part(2)]];
  });
  const isFormula = (text) => /^\s*[=+\-@]|^[\t\r]/.test(text) && Number.isNaN(Number(text));
  const cell = (text) => (text === "–" ? "" : `"${isFormula(text) ? "'" : ""}${text.replaceAll('"', '""')}"`);
  return rows.map((_, line) => columns.map((column) => cell(column[line])).join(",")).join("\r\n");
}

// A table that is too wide first wraps its cells, and then shows each row as a card.
function fit(box) {
  const table = box.querySelector("table"), overflows = () => box.scrollWidth > box.clientWidth + 1;
  table.classList.remove("tight", "cards");
  if (overflows()) table.classList.add("tight");
  if (!overflows()) return;
  const titles = all("th", table).map((head) => head.textContent);
  for (const cell of all("td", table)) cell.dataset.title = titles[cell.cellIndex];
  table.classList.replace("tight", "cards");
}

const widths = new WeakMap();
const observer = new ResizeObserver((changes) => {
  for (const { target } of changes) {
    if (widths.get(target) !== target.offsetWidth) requestAnimationFrame(() => fit(target));
    widths.set(target, target.offsetWidth);
  }
});

for (const block of all(".table")) {
  const link = Object.assign(document.createElement("a"), {
    textContent: "Download this table as CSV", download: `${block.dataset.name}_shown.csv`, href: "#",
  });
  link.addEventListener("click", () => {
    const text = `\ufeff${shownAsCsv(block.querySelector("table"))}\r\n`;
    link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  });
  block.appendChild(Object.assign(document.createElement("p"), { className: "download" })).append(link);
  observer.observe(block.querySelector(".scroll"));
}

// An image is in the page once; its link takes it from there.
for (const link of all("figure a[hidden]")) {
  link.href = link.closest("figure").querySelector("img").src;
  link.hidden = false;
}

// On paper everything is unfolded, except the long tables that the reader has not opened.
let unfolded = [];
addEventListener("beforeprint", () => {
  unfolded = all("main details:not([open], .optional)");
  unfolded.forEach((fold) => (fold.open = true));
});
addEventListener("afterprint", () => unfolded.forEach((fold) => (fold.open = false)));
