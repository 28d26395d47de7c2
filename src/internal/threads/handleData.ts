/**
 * A `Threads.Handle` consists of plain data and views of shared memory, so that structured cloning keeps all of it.
 * This file makes that data, checks it on the other thread, and connects that thread to the primitive.
 */
import { CheckpointImpl } from "../core/checkpointImpl.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { Handle } from "../core/handle.ts"
import { configure, show } from "../input.ts"
import type { Config, Rules } from "../rules/rules.ts"
import { SharedCheckpoint, sharedCheckpointBytes } from "./sharedCheckpoint.ts"
import { layoutVersion, sharedBytes, SharedState } from "./sharedState.ts"
import { ThreadBackend } from "./threadBackend.ts"
import { recordBytes, WorkerRecord } from "./workerRecord.ts"

type SharedWords = Int32Array<SharedArrayBuffer>

export interface HandleData {
  /** The `layoutVersion` of the package that made the handle. Having this field is also what marks a handle. */
  readonly effectBarriersLayout: number
  /** The primitive's kind, or `"Checkpoint"`. */
  readonly kind: string
  /** A `Description` as JSON. */
  readonly description: string
  /** The `SharedState`'s own memory. */
  readonly cell: SharedWords
  /** The `SharedState`'s annex. */
  readonly annex: SharedWords
  /** The memory that is this handle's alone: a `WorkerRecord`, or a `SharedCheckpoint`. */
  readonly own: SharedWords
  /** The memory of a `SharedCheckpoint`'s `taker`. */
  readonly taker?: SharedWords
}

interface CheckpointDescription {
  readonly label: string | undefined
  readonly epoch: number
}

interface Description {
  /** Functions cannot be cloned, so `rules` is the name of the primitive's kind. */
  readonly config: Omit<Config, "rules"> & { readonly rules: string }
  readonly checkpoint: CheckpointDescription | undefined
}

export interface ParsedPrimitive {
  readonly _tag: "Primitive"
  readonly config: Config
  readonly shared: SharedState
  readonly record: WorkerRecord
}

export interface ParsedCheckpoint extends CheckpointDescription {
  readonly _tag: "Checkpoint"
  readonly config: Config
  readonly shared: SharedState
  readonly sharedCheckpoint: SharedCheckpoint
}

export type ParsedHandle = ParsedPrimitive | ParsedCheckpoint

/** The part of the data that a primitive's handle and a checkpoint's have in common. */
const commonData = (
  { config, shared }: ThreadBackend<unknown>,
  checkpoint?: CheckpointDescription
): Omit<HandleData, "own"> => {
  const description: Description = { config: { ...config, rules: config.rules.kind }, checkpoint }
  return {
    effectBarriersLayout: layoutVersion,
    kind: checkpoint === undefined ? config.rules.kind : "Checkpoint",
    description: JSON.stringify(description),
    cell: shared.words,
    // `Threads.schema` can carry a view, but not a bare buffer. The view has length 0, since the annex may not be open
    // yet. The receiver uses only the view's `buffer`.
    annex: new Int32Array(shared.annex, 0, 0)
  }
}

/** This thread's own record, for each handle that it has made as a worker. The key is that handle's `own.buffer`. */
const sharers = new WeakMap<SharedArrayBuffer, WorkerRecord>()

/** This thread's own record, if this thread is a worker that made the given handle for a worker of its own. */
export const sharerOf = ({ record }: ParsedPrimitive): WorkerRecord | undefined => sharers.get(record.words.buffer)

export const primitiveHandleData = (backend: ThreadBackend<unknown>): HandleData => {
  const own = new Int32Array(new SharedArrayBuffer(recordBytes))
  if (backend.record !== undefined) sharers.set(own.buffer, backend.record)
  return { ...commonData(backend), own }
}

/** What is shared in place of a checkpoint that has already settled, so that the receiver cannot count it again. */
const settledCheckpoint = (shared: SharedState): SharedCheckpoint => {
  const checkpoint = SharedCheckpoint.make(shared, undefined)
  checkpoint.markSettled()
  return checkpoint
}

export const checkpointHandleData = (
  backend: ThreadBackend<unknown>,
  checkpoint: CheckpointImpl<never>
): HandleData => {
  const { epoch, label, status } = checkpoint
  const { taker, words } =
    status === "closed" ? settledCheckpoint(backend.shared) : backend.checkpoints.share(checkpoint)
  const data = { ...commonData(backend, { label, epoch }), own: words }
  return taker === undefined ? data : { ...data, taker: taker.words }
}

export const requireSharedMemory = (operation: string): void => {
  if (typeof SharedArrayBuffer === "function" && typeof Atomics.waitAsync === "function") return
  throw new Error(
    `${operation}: this runtime has no SharedArrayBuffer or no Atomics.waitAsync. ` +
      "In a browser, serve the page cross-origin isolated."
  )
}

/** Whether the value is a handle of any version of this package. */
const isHandleData = (value: unknown): value is HandleData =>
  typeof value === "object" && value !== null && "effectBarriersLayout" in value

const isSharedView = (view: unknown): boolean => view instanceof Int32Array && view.buffer instanceof SharedArrayBuffer

const hasSharedMemory = ({ cell, taker, kind, own, annex }: HandleData): boolean => {
  const views = taker === undefined ? [cell, annex, own] : [cell, annex, own, taker]
  if (!views.every(isSharedView)) return false
  const ownBytes = kind === "Checkpoint" ? sharedCheckpointBytes : recordBytes
  return cell.buffer.byteLength === sharedBytes && own.buffer.byteLength === ownBytes
}

const checkHandleData = (operation: string, value: unknown): HandleData => {
  if (!isHandleData(value)) {
    throw new TypeError(`${operation}: expected a handle from Threads.share, got ${show(value)}`)
  }
  if (value.effectBarriersLayout !== layoutVersion) {
    throw new TypeError(
      `${operation}: the handle has layout ${show(value.effectBarriersLayout)}, and this version reads layout ` +
        `${layoutVersion}. Use one version of effect-barriers on all threads.`
    )
  }
  if (!hasSharedMemory(value)) {
    throw new TypeError(
      `${operation}: the handle has lost its shared memory. Pass it by workerData, postMessage or Threads.schema, ` +
        "not as JSON."
    )
  }
  return value
}

/** Throws a `TypeError` that starts with `operation` for anything but a handle of this version. */
export const parseHandle = (operation: string, value: unknown, rulesOf: (kind: string) => Rules): ParsedHandle => {
  requireSharedMemory(operation)
  const data = checkHandleData(operation, value)
  const description: Description = JSON.parse(data.description)
  const config = configure(rulesOf(description.config.rules), description.config)
  const shared = new SharedState(data.cell.buffer, data.annex.buffer)
  if (description.checkpoint === undefined) {
    return { _tag: "Primitive", config, shared, record: new WorkerRecord(data.own.buffer) }
  }
  const { epoch, label } = description.checkpoint
  const taker = data.taker === undefined ? undefined : new WorkerRecord(data.taker.buffer)
  const sharedCheckpoint = new SharedCheckpoint(shared, data.own, taker)
  return { _tag: "Checkpoint", config, shared, sharedCheckpoint, epoch, label }
}

interface Connection<A> {
  readonly backend: ThreadBackend<A>
  readonly handle: Handle<A, never>
}

/**
 * Makes this thread's back end and `Handle` for the primitive. If `record` is given, the back end writes there what
 * this thread holds, for a supervisor to read.
 */
export const connect = <A>({ config, shared }: ParsedHandle, record?: WorkerRecord): Connection<A> => {
  const backend = new ThreadBackend<A>(config, shared, record)
  return { backend, handle: new Handle(backend) }
}

/** This thread's object for a checkpoint that another thread has shared. */
export const attachCheckpoint = (parsed: ParsedCheckpoint, fiber: AnyFiber): CheckpointImpl<never> => {
  const { sharedCheckpoint } = parsed
  // A shared checkpoint stays in its taker's record, because the threads that the taker started end with the taker.
  // This thread supervises the taker and so outlives it, which means that the checkpoint can leave that record.
  if (sharedCheckpoint.taker?.isSupervisedHere) sharedCheckpoint.leaveTaker()
  const { backend, handle } = connect(parsed)
  const checkpoint = new CheckpointImpl(handle, parsed.label, fiber)
  checkpoint.open(parsed.epoch)
  backend.checkpoints.adopt(checkpoint, sharedCheckpoint)
  return checkpoint
}
