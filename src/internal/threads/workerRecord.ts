/**
 * What a worker has done and holds through one handle. The record is in shared memory, so that the worker's parent can
 * read it after the worker is gone. It has a word of flags, a word with `held`, and a ring with the first few labels.
 */
import type { Counted } from "../core/backend.ts"
import { cutLabel } from "../remoteFailure.ts"
import { JsonRing, ringBytes, type RingShape } from "./jsonRing.ts"

const flags = {
  /** The worker has called `Threads.attach`. */
  attached: 1,
  /** The worker has lowered the primitive's count. */
  counted: 2
}
type Flag = keyof typeof flags

const flagsWord = 0
const heldWord = 1
const labelsByte = 8
const labelsShape: RingShape = { slots: 8, slotBytes: 1280 }
/** One id for each slot, used again once it is free, so that no label overwrites another. */
const labelIds = Array.from({ length: labelsShape.slots }, (_, index) => index + 1)

export const recordBytes: number = labelsByte + ringBytes(labelsShape)

export class WorkerRecord {
  readonly #words: Int32Array
  readonly #labels: JsonRing<string>
  readonly #labelIdOf = new Map<Counted, number>()

  constructor(buffer: SharedArrayBuffer) {
    this.#words = new Int32Array(buffer, 0, labelsByte / 4)
    this.#labels = new JsonRing(buffer, labelsByte, labelsShape)
  }

  mark(flag: Flag): void {
    // Reading is cheaper than writing, and the flag is usually set already.
    if (!this.has(flag)) Atomics.or(this.#words, flagsWord, flags[flag])
  }

  has(flag: Flag): boolean {
    return (Atomics.load(this.#words, flagsWord) & flags[flag]) !== 0
  }

  /**
   * How many checkpoints the worker has open, plus its fibers that wait at a barrier. A checkpoint is added before the
   * tally issues it and removed after the tally settles it, so a death between the two steps cannot hide it.
   */
  get held(): number {
    return Atomics.load(this.#words, heldWord)
  }

  /** The labels of the first few open checkpoints. */
  get labels(): Array<string> {
    return labelIds.map((id) => this.#labels.read(id)).filter((label) => label !== undefined)
  }

  addHeld(amount: number): void {
    Atomics.add(this.#words, heldWord, amount)
  }

  addCheckpoint(checkpoint: Counted): void {
    this.addHeld(1)
    const label = cutLabel(checkpoint.label)
    if (label === undefined) return
    const freeId = labelIds.find((id) => !this.#labels.has(id))
    if (freeId === undefined) return
    if (this.#labels.write(freeId, label)) this.#labelIdOf.set(checkpoint, freeId)
  }

  removeCheckpoint(checkpoint: Counted): void {
    const labelId = this.#labelIdOf.get(checkpoint)
    if (labelId !== undefined) this.#labels.erase(labelId)
    this.#labelIdOf.delete(checkpoint)
    this.addHeld(-1)
  }
}
