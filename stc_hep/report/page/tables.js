"use strict";

// A click on a header sorts by its column, and a second click reverses the order.
function sortBy(header) {
  const body = header.closest("table").tBodies[0];
  const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const byName = new Intl.Collator("en", { numeric: true }).compare;
  const numberIn = (cell) => parseFloat((cell.dataset.value || "").replace("inf", "Infinity"));
  const rows = Array.from(body.rows).sort((first, second) => {
    const [a, b] = [first, second].map((row) => row.cells[header.cellIndex]);
    if (!header.classList.contains("number")) return sign * byName(a.textContent, b.textContent);
    const [x, y] = [numberIn(a), numberIn(b)];
    return isNaN(x) || isNaN(y) ? isNaN(x) - isNaN(y) : sign * (x - y); // Blanks come last.
  });
  body.append(...rows);
  for (const other of header.parentElement.cells) other.removeAttribute("aria-sort");
  header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
}

function filterBy(box) {
  const wanted = box.value.trim().toLowerCase();
  for (const row of box.nextElementSibling.querySelector("tbody").rows) {
    row.hidden = !row.textContent.toLowerCase().includes(wanted);
  }
}

for (const header of document.querySelectorAll("th")) {
  header.addEventListener("click", () => sortBy(header));
}
for (const box of document.querySelectorAll("input[type=search]")) {
  box.addEventListener("input", () => filterBy(box));
}
