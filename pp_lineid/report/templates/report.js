// Filtering and sorting are a convenience: the page is complete without them.
for (const listing of document.querySelectorAll(".listing")) {
  const body = listing.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...listing.querySelectorAll(".headings th")];
  const tools = listing.querySelector(".tools");

  if (tools) {
    const input = tools.querySelector("input");
    const texts = rows.map((row) => [...row.cells].map((cell) => cell.textContent).join("\t").toLowerCase());
    const filter = () => {
      const wanted = input.value.trim().toLowerCase();
      rows.forEach((row, n) => (row.hidden = !texts[n].includes(wanted)));
      tools.querySelector("output").value = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
    };
    const showAll = () => ((input.value = ""), filter());
    input.addEventListener("input", filter);
    addEventListener("beforeprint", showAll);
    addEventListener("click", (event) => event.target.closest("a") && showAll());
    tools.hidden = false;
    filter();
  }

  headings.forEach((heading, column) =>
    heading.addEventListener("click", () => {
      const sign = heading.ariaSort === "ascending" ? -1 : 1;
      const text = (row) => row.cells[column].textContent;
      const compare = heading.classList.contains("text")
        ? (a, b) => text(a).localeCompare(text(b), undefined, { numeric: true })
        : (a, b) => (parseFloat(text(a)) || 0) - (parseFloat(text(b)) || 0);
      body.append(...[...rows].sort((a, b) => sign * compare(a, b)));
      headings.forEach((other) => (other.ariaSort = null));
      heading.ariaSort = sign > 0 ? "ascending" : "descending";
    }),
  );
}
// Not every browser opens a folded part that a link leads into.
addEventListener("hashchange", () => {
  const target = document.getElementById(location.hash.slice(1));
  target?.closest("details")?.setAttribute("open", "");
  target?.scrollIntoView();
});
addEventListener("beforeprint", () => document.querySelectorAll("details").forEach((part) => (part.open = true)));
