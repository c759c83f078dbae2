// Reads the reader's files.

import { Problem } from "./api.js";
import { Tensor } from "./tensors.js";

// Far past the server's default limit, and about where a browser's tab runs out of memory.
const LARGEST_FILE = 2 ** 30;

/** Returns a file, which came by way of `input`, as the API takes it. */
export async function upload(file, input) {
  if (file.size > LARGEST_FILE) {
    throw new Problem(
      "too_large",
      `${file.name} is over 1 GiB; \`adaf detect\` reads long recordings a frame at a time`,
    );
  }
  const bytes = await file.arrayBuffer().catch(() => {
    throw new Problem(
      "unreadable_file",
      `${file.name} has changed on disk since it was chosen, or is not a file; choose it again`,
      { inputs: [input] },
    );
  });
  return { name: file.name, content: new Tensor("uint8", [bytes.byteLength], new Uint8Array(bytes)) };
}

/** A page sees no paths. Under the same name, a file is as it was, or the `last` has been written over. */
export async function isSameFile(last, file) {
  if (last.name !== file.name) return false;
  if (last.size === file.size && last.lastModified === file.lastModified) return true;
  return last
    .slice(0, 1)
    .arrayBuffer()
    .then(
      () => false,
      () => true,
    );
}
