// The API's binary body: the header's length in 8 bytes, the JSON header, then the raw tensors.

export const BINARY = "application/vnd.adaf.tensors";

const PREFIX = 8;
const ALIGNMENT = 16;
const VIEWS = { complex64: [Float32Array, 2], float32: [Float32Array, 1], uint8: [Uint8Array, 1] };

/** `values` is a typed array, in which complex values alternate I and Q. */
export class Tensor {
  constructor(dtype, shape, values) {
    Object.assign(this, { dtype, shape, values });
  }
}

const padding = (size) => (ALIGNMENT - (size % ALIGNMENT)) % ALIGNMENT;

export function writeBody(body) {
  const parts = [];
  let size = 0;
  const text = JSON.stringify(body, (_, value) => {
    if (!(value instanceof Tensor)) return value;
    const [offset, length] = [size, value.values.byteLength];
    parts.push(value.values, new Uint8Array(padding(length)));
    size += length + padding(length);
    return { dtype: value.dtype, shape: value.shape, offset };
  });
  const header = new TextEncoder().encode(text);
  const spaces = " ".repeat(padding(PREFIX + header.length));
  const prefix = new DataView(new ArrayBuffer(PREFIX));
  prefix.setUint32(0, header.length + spaces.length, true);
  return new Blob([prefix, header, spaces, ...parts], { type: BINARY });
}

export function readBody(buffer) {
  const length = new DataView(buffer).getUint32(0, true);
  return JSON.parse(new TextDecoder().decode(new Uint8Array(buffer, PREFIX, length)), (_, value) => {
    if (value?.offset === undefined || !VIEWS[value.dtype]) return value;
    const [View, width] = VIEWS[value.dtype];
    const size = value.shape.reduce((product, axis) => product * axis, width);
    return new Tensor(value.dtype, value.shape, new View(buffer, PREFIX + length + value.offset, size));
  });
}
