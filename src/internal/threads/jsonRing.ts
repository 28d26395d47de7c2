/**
 * Small JSON values in shared memory. Each is an entry, with an id that counts from 1. The ring has a fixed number of
 * frames, so a new entry overwrites the one that is a whole lap older.
 *
 * The ring starts with the counter of ids. Each frame then has a stamp, a length, and the JSON as UTF-8. The stamp is
 * the entry's id once the entry is complete, and `noEntry` before that. A reader checks the stamp before and after it
 * copies the bytes, so it gets the whole entry or nothing.
 */
const encoder = new TextEncoder()
const decoder = new TextDecoder()

/** The id that no entry has. */
export const noEntry = 0

const counterWord = 0
/** The counter of ids, and a word that is not used. */
const ringHeaderBytes = 8
/** The stamp and the length, a 32-bit word each. */
const frameHeaderBytes = 8
/** Ids start again after 2^30, so that they stay positive in a 32-bit word. */
const idMask = 2 ** 30 - 1

export interface RingShape {
  readonly frames: number
  readonly frameBytes: number
}

export const ringBytes = ({ frameBytes, frames }: RingShape): number => ringHeaderBytes + frames * frameBytes

/** Where the parts of one frame are. */
interface Frame {
  readonly stampWord: number
  readonly lengthWord: number
  readonly jsonByte: number
}

export class JsonRing<Entry> {
  readonly #shape: RingShape
  // Two views of the same memory.
  readonly #words: Int32Array
  readonly #bytes: Uint8Array

  constructor(buffer: SharedArrayBuffer, offset: number, shape: RingShape) {
    this.#shape = shape
    this.#words = new Int32Array(buffer, offset, ringBytes(shape) / 4)
    this.#bytes = new Uint8Array(buffer, offset, ringBytes(shape))
  }

  #frameOf(id: number): Frame {
    const start = ringHeaderBytes + (id % this.#shape.frames) * this.#shape.frameBytes
    return { stampWord: start / 4, lengthWord: start / 4 + 1, jsonByte: start + frameHeaderBytes }
  }

  nextId(): number {
    const taken = Atomics.add(this.#words, counterWord, 1)
    return (taken & idMask) + 1
  }

  has(id: number): boolean {
    return id !== noEntry && Atomics.load(this.#words, this.#frameOf(id).stampWord) === id
  }

  erase(id: number): void {
    Atomics.store(this.#words, this.#frameOf(id).stampWord, noEntry)
  }

  /** Returns `false`, and writes nothing, if the entry does not fit in a frame. */
  write(id: number, entry: Entry): boolean {
    const json = encoder.encode(JSON.stringify(entry))
    if (json.length > this.#shape.frameBytes - frameHeaderBytes) return false
    const { jsonByte, lengthWord, stampWord } = this.#frameOf(id)
    Atomics.store(this.#words, stampWord, noEntry)
    Atomics.store(this.#words, lengthWord, json.length)
    this.#bytes.set(json, jsonByte)
    Atomics.store(this.#words, stampWord, id)
    return true
  }

  /** Returns `undefined` for `noEntry`, and for an entry that was erased or overwritten. */
  read(id: number): Entry | undefined {
    if (!this.has(id)) return undefined
    const { jsonByte, lengthWord } = this.#frameOf(id)
    const json = this.#bytes.slice(jsonByte, jsonByte + Atomics.load(this.#words, lengthWord))
    if (!this.has(id)) return undefined
    try {
      return JSON.parse(decoder.decode(json))
    } catch {
      // A writer was paused for a whole lap of the ring, and then wrote its bytes over this entry's.
      return undefined
    }
  }
}
