/**
 * What a worker has done and holds through one handle. The record is in shared memory, so that the worker's supervisor
 * can read it after the worker is gone. It has four 32-bit words, then a ring with the first few labels.
 */
import type * as Cause from "effect/Cause"
import { labelLimit } from "../remoteFailure.ts"
import { cut } from "../text.ts"
import { fingerprintOf, noFingerprint } from "./errorFingerprint.ts"
import { JsonRing, noEntry, ringBytes, type RingShape } from "./jsonRing.ts"

const flags = {
  /** The worker has called `Threads.attach`. */
  attached: 1,
  /** The worker has lowered the primitive's count. */
  counted: 2,
  /** One of the worker's checkpoints has failed, or was refused. */
  failed: 4
}
type Flag = keyof typeof flags

const flagsWord = 0
const heldWord = 1
/** The fingerprint of the latest error that one of the worker's checkpoints failed with. */
const errorWord = 2
/** The `thisThread` of the worker's supervisor. */
const supervisorWord = 3
const labelsByte = 16

const labelsShape: RingShape = { frames: 8, frameBytes: 216 }
/** The ids for labels: one for each frame of the ring. An id is reused only when free, so no label is overwritten. */
const labelIds = Array.from({ length: labelsShape.frames }, (_, index) => index + 1)
export const noLabel: number = noEntry

export const recordBytes: number = labelsByte + ringBytes(labelsShape)

/** A random id for this thread. It is never 0, because 0 in `supervisorWord` means that there is no supervisor. */
const thisThread = 1 + Math.floor(Math.random() * 2 ** 30)

/** One thing that a worker holds. */
export interface HeldItem {
  readonly record: WorkerRecord
  readonly labelId: number
}

export class WorkerRecord {
  /** All of the memory. */
  readonly words: Int32Array<SharedArrayBuffer>
  readonly #labels: JsonRing<string>

  constructor(buffer: SharedArrayBuffer) {
    this.words = new Int32Array(buffer)
    this.#labels = new JsonRing(buffer, labelsByte, labelsShape)
  }

  mark(flag: Flag): void {
    // Reading is cheaper than writing, and the flag is usually set already.
    if (!this.has(flag)) Atomics.or(this.words, flagsWord, flags[flag])
  }

  has(flag: Flag): boolean {
    return (Atomics.load(this.words, flagsWord) & flags[flag]) !== 0
  }

  markFailedWith(cause: Cause.Cause<unknown>): void {
    this.mark("failed")
    const fingerprint = fingerprintOf(cause)
    if (fingerprint !== noFingerprint) Atomics.store(this.words, errorWord, fingerprint)
  }

  /** Whether `cause` has the error that the worker's latest failed checkpoint had. */
  hasFailedWith(cause: Cause.Cause<unknown>): boolean {
    const fingerprint = fingerprintOf(cause)
    return fingerprint !== noFingerprint && Atomics.load(this.words, errorWord) === fingerprint
  }

  markSupervisedHere(): void {
    Atomics.store(this.words, supervisorWord, thisThread)
  }

  get isSupervisedHere(): boolean {
    return Atomics.load(this.words, supervisorWord) === thisThread
  }

  /**
   * How many things the worker's end would leave unfinished: its open checkpoints, its fibers that wait at a barrier,
   * and the workers of its own that it supervises. A checkpoint is added before the tally issues it and removed after
   * the tally settles it, so a death between the two steps cannot hide it.
   */
  get held(): number {
    return Atomics.load(this.words, heldWord)
  }

  /** The labels of the first few things that the worker holds. */
  get labels(): Array<string> {
    return labelIds.map((id) => this.#labels.read(id)).filter((label) => label !== undefined)
  }

  addHeld(amount: number): void {
    Atomics.add(this.words, heldWord, amount)
  }

  addItem(label: string | undefined): HeldItem {
    this.addHeld(1)
    return { record: this, labelId: label === undefined ? noLabel : this.#writeLabel(label) }
  }

  /** Undoes an `addItem`. Another thread does this for a checkpoint that the worker has shared with it. */
  removeItem(labelId: number): void {
    if (labelId !== noLabel) this.#labels.erase(labelId)
    this.addHeld(-1)
  }

  #writeLabel(label: string): number {
    const freeId = labelIds.find((id) => !this.#labels.has(id))
    if (freeId === undefined) return noLabel
    // A frame has room for `labelLimit` ASCII characters. Escapes and wide characters take several bytes each, so a
    // label with those is halved until it fits.
    let length = labelLimit
    while (!this.#labels.write(freeId, cut(label, length))) length = Math.ceil(length / 2)
    return freeId
  }
}
