// Takes files that are dropped anywhere on the page, or chosen in the form.

import { byId } from "./dom.js";

export function watchFiles(onFiles) {
  const carriesFiles = (event) => event.dataTransfer?.types.includes("Files");
  const mark = (dragging) => document.body.classList.toggle("dragging", dragging);
  addEventListener("dragover", (event) => {
    if (!carriesFiles(event)) return;
    event.preventDefault();
    mark(true);
  });
  addEventListener("dragleave", (event) => event.relatedTarget || mark(false));
  addEventListener("drop", (event) => {
    if (!carriesFiles(event)) return;
    event.preventDefault();
    mark(false);
    const files = [...event.dataTransfer.files];
    const isCell = (file) => /\.(json|ya?ml|toml)$/i.test(file.name);
    onFiles({ cells: files.filter(isCell), captures: files.filter((file) => !isCell(file)) });
  });
  for (const [id, role] of [
    ["cell-file", "cells"],
    ["capture-file", "captures"],
  ]) {
    byId(id).addEventListener("change", ({ target }) => {
      const files = [...target.files];
      // Otherwise choosing the same file again, once it is mended, would do nothing.
      target.value = "";
      if (files.length) onFiles({ cells: [], captures: [], [role]: files });
    });
  }
}
