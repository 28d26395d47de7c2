/**
 * Small JSON values in shared memory, in a ring of fixed slots.
 *
 * A slot is a stamp, a length and the bytes. The stamp is the note's id once it is complete, and 0 while it is being
 * written or is empty. A reader checks the stamp before and after, so it gets the note or nothing. Ids count from 1.
 */
const encoder = new TextEncoder()
const decoder = new TextDecoder()

const headerBytes = 8

export interface NotesShape {
  readonly slots: number
  readonly slotBytes: number
}

export const notesBytes = ({ slotBytes, slots }: NotesShape): number => headerBytes + slots * slotBytes

export class Notes<Note> {
  readonly #shape: NotesShape
  /** Word 0 is the latest id. */
  readonly #words: Int32Array
  readonly #bytes: Uint8Array

  constructor(buffer: SharedArrayBuffer, offset: number, shape: NotesShape) {
    this.#shape = shape
    this.#words = new Int32Array(buffer, offset, notesBytes(shape) / 4)
    this.#bytes = new Uint8Array(buffer, offset, notesBytes(shape))
  }

  #start(id: number): number {
    return headerBytes + (id % this.#shape.slots) * this.#shape.slotBytes
  }

  nextId(): number {
    return (Atomics.add(this.#words, 0, 1) & 0x3fffffff) + 1
  }

  has(id: number): boolean {
    return id !== 0 && Atomics.load(this.#words, this.#start(id) / 4) === id
  }

  erase(id: number): void {
    Atomics.store(this.#words, this.#start(id) / 4, 0)
  }

  /** `false`, writing nothing, if the note does not fit. */
  write(id: number, note: Note): boolean {
    const bytes = encoder.encode(JSON.stringify(note))
    if (bytes.length > this.#shape.slotBytes - headerBytes) return false
    const start = this.#start(id)
    this.erase(id)
    this.#words[start / 4 + 1] = bytes.length
    this.#bytes.set(bytes, start + headerBytes)
    Atomics.store(this.#words, start / 4, id)
    return true
  }

  /** `undefined` if a later note has taken the slot. */
  read(id: number): Note | undefined {
    if (!this.has(id)) return undefined
    const start = this.#start(id)
    const bytes = this.#bytes.slice(start + headerBytes, start + headerBytes + this.#words[start / 4 + 1]!)
    if (!this.has(id)) return undefined
    try {
      return JSON.parse(decoder.decode(bytes)) as Note
    } catch {
      // A writer slept through a whole lap of the ring and then wrote over this note.
      return undefined
    }
  }
}
