// Reverses packing.py, wherever the data hold an array.

const TYPES = { uint8: Uint8Array, uint16: Uint16Array, uint32: Uint32Array, float32: Float32Array };

async function unpackArray({ packed, type, offset }) {
  const text = atob(packed), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const size = TYPES[type].BYTES_PER_ELEMENT, length = planes.length / size, joined = new Uint8Array(planes.length);
  for (let plane = 0; plane < size; plane++) {
    for (let i = 0; i < length; i++) joined[i * size + plane] = planes[plane * length + i];
  }
  const values = new TYPES[type](joined.buffer);
  return offset ? Float64Array.from(values).map((x) => x + offset) : values;
}

async function unpack(node) {
  if (node === null || typeof node !== "object") return node;
  if (node.type in TYPES && typeof node.packed === "string") return unpackArray(node);
  await Promise.all(Object.keys(node).map(async (key) => { node[key] = await unpack(node[key]); }));
  return node;
}
