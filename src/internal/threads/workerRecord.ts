/**
 * What a worker holds through one handle, kept where its parent can read it after the worker is gone.
 *
 * Word 0 has the `marks`. Word 1 counts its open checkpoints and suspended arrivals: it rises before one is taken and
 * falls after it is settled. The first few labels follow as notes.
 */
import { cutLabel } from "../remoteFailure.ts"
import { Notes, notesBytes } from "./jsonRing.ts"

const marks = { attached: 1, counted: 2 }
const shape = { slots: 8, slotBytes: 1280 }
const ids = Array.from({ length: shape.slots }, (_, index) => index + 1)

export const recordBytes: number = 8 + notesBytes(shape)

export class WorkerRecord {
  readonly #words: Int32Array
  readonly #labels: Notes<string>
  readonly #noted = new Map<object, number>()

  constructor(buffer: SharedArrayBuffer) {
    this.#words = new Int32Array(buffer, 0, 2)
    this.#labels = new Notes(buffer, 8, shape)
  }

  mark(what: keyof typeof marks): this {
    if (!this.has(what)) Atomics.or(this.#words, 0, marks[what])
    return this
  }

  has(what: keyof typeof marks): boolean {
    return (Atomics.load(this.#words, 0) & marks[what]) !== 0
  }

  get count(): number {
    return Atomics.load(this.#words, 1)
  }

  get labels(): Array<string> {
    return ids.flatMap((id) => this.#labels.read(id) ?? [])
  }

  add(count: number): void {
    Atomics.add(this.#words, 1, count)
  }

  addCheckpoint(checkpoint: { readonly label: string | undefined }): void {
    this.add(1)
    const label = cutLabel(checkpoint.label)
    const id = label === undefined ? undefined : ids.find((free) => !this.#labels.has(free))
    if (id !== undefined && this.#labels.write(id, label!)) this.#noted.set(checkpoint, id)
  }

  removeCheckpoint(checkpoint: object): void {
    const id = this.#noted.get(checkpoint)
    if (id !== undefined) this.#labels.erase(id)
    this.#noted.delete(checkpoint)
    this.add(-1)
  }
}
