"use strict";
// A group has a row in every table, so one filter and one order serve them all.
const bodies = [...document.querySelectorAll("table.groups tbody")];
const filter = document.getElementById("filter");
const texts = new Map([...bodies[0].rows].map(row => [
  row.dataset.group,
  [...row.querySelectorAll("th, .action")].map(x => `${x.dataset.label ?? ""} ${x.textContent}`.toLowerCase()),
]));

filter.closest(".controls").hidden = false;
filter.addEventListener("input", () => {
  const wanted = filter.value.toLowerCase().split(",").map(x => x.trim());
  const shown = new Set([...texts.keys()].filter(
    group => wanted.every(part => texts.get(group).some(text => text.includes(part)))));
  for (const body of bodies) {
    for (const row of body.rows) row.classList.toggle("filtered", !shown.has(row.dataset.group));
  }
  document.querySelector(".controls output").value =
    shown.size < texts.size ? `${shown.size} of ${texts.size} groups` : "";
});

for (const button of document.querySelectorAll("table.sorted thead button")) {
  button.addEventListener("click", () => {
    const head = button.parentElement;
    const sign = head.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const cell = row => row.cells[head.cellIndex];
    const rows = [...head.closest("table").tBodies[0].rows].sort((a, b) => {
      const [x, y] = [cell(a).dataset.rank, cell(b).dataset.rank];
      if (x !== undefined && y !== undefined) return sign * (x - y);
      // Cells with no number stay last, whichever way the others run.
      return (x === undefined) - (y === undefined)
        || sign * cell(a).textContent.localeCompare(cell(b).textContent);
    });
    const places = new Map(rows.map((row, place) => [row.dataset.group, place]));
    const place = row => places.get(row.dataset.group) ?? -1;
    for (const body of bodies) body.append(...[...body.rows].sort((a, b) => place(a) - place(b)));
    for (const other of document.querySelectorAll("[aria-sort]")) other.removeAttribute("aria-sort");
    head.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}
