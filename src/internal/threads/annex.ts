/**
 * An annex is shared memory that costs nothing until some thread opens it.
 *
 * V8 does not count a `SharedArrayBuffer` towards its next collection, so thousands of unused buffers can pile up.
 * The large parts of a primitive, which few primitives need, are therefore in a growable buffer that starts empty and
 * takes only address space.
 */

/** `SharedArrayBuffer` as ES2024 has it. An older runtime ignores `maxByteLength`, and has no `growable`. */
interface GrowableBuffer extends SharedArrayBuffer {
  readonly growable: boolean
  readonly maxByteLength: number
  grow(bytes: number): void
}
type GrowableConstructor = new (bytes: number, options: { readonly maxByteLength: number }) => GrowableBuffer

/**
 * Bun takes two memory mappings for each growable buffer, and aborts at Linux's limit of 65,530. It also collects a
 * plain buffer promptly and commits only the pages that are used, so there a plain buffer is the better annex.
 */
const prefersPlainBuffers = "Bun" in globalThis

/** Makes an annex of that size. Where buffers cannot grow, all of the annex is allocated at once. */
export const makeAnnex = (bytes: number): SharedArrayBuffer => {
  if (prefersPlainBuffers) return new SharedArrayBuffer(bytes)
  const Growable = SharedArrayBuffer as GrowableConstructor
  const empty = new Growable(0, { maxByteLength: bytes })
  return empty.growable ? empty : new SharedArrayBuffer(bytes)
}

/** Makes all of the annex usable. Any number of threads may do so at once. */
export const openAnnex = (annex: SharedArrayBuffer): SharedArrayBuffer => {
  const buffer = annex as GrowableBuffer
  if (buffer.growable) buffer.grow(buffer.maxByteLength)
  return buffer
}
