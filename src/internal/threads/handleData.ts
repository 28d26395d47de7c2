/**
 * What a `Threads.Handle` is inside: plain data and views of shared memory, so that structured cloning keeps all of it.
 * This file makes that data, checks it on the other thread, and connects that thread to the primitive.
 */
import { CheckpointImpl } from "../core/checkpointImpl.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { Handle } from "../core/handle.ts"
import { configure, show } from "../input.ts"
import type { Config, Rules } from "../rules/rules.ts"
import { statusBytes, type StatusWord } from "./sharedCheckpoints.ts"
import { layoutVersion, sharedBytes, SharedState } from "./sharedState.ts"
import { ThreadBackend } from "./threadBackend.ts"
import { recordBytes, WorkerRecord } from "./workerRecord.ts"

export interface HandleData {
  readonly effectBarriersLayout: number
  /** The primitive's kind, or `"Checkpoint"`. */
  readonly kind: string
  /** A `Description` as JSON. */
  readonly description: string
  /** The memory of the `SharedState`. */
  readonly cell: Int32Array<SharedArrayBuffer>
  /** The memory that is this handle's alone: a `WorkerRecord`, or a checkpoint's `StatusWord`. */
  readonly own: Int32Array<SharedArrayBuffer>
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
  readonly status: StatusWord
}

export type ParsedHandle = ParsedPrimitive | ParsedCheckpoint

const describe = (config: Config, checkpoint?: CheckpointDescription): string => {
  const description: Description = { config: { ...config, rules: config.rules.kind }, checkpoint }
  return JSON.stringify(description)
}

export const primitiveHandleData = ({ config, shared }: ThreadBackend<unknown>): HandleData => ({
  effectBarriersLayout: layoutVersion,
  kind: config.rules.kind,
  description: describe(config),
  cell: shared.words,
  own: new Int32Array(new SharedArrayBuffer(recordBytes))
})

export const checkpointHandleData = (
  backend: ThreadBackend<unknown>,
  checkpoint: CheckpointImpl<never>
): HandleData => ({
  effectBarriersLayout: layoutVersion,
  kind: "Checkpoint",
  description: describe(backend.config, { label: checkpoint.label, epoch: checkpoint.epoch }),
  cell: backend.shared.words,
  own: backend.share(checkpoint, checkpoint.status === "closed")
})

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

const isSharedView = (view: unknown, bytes: number): boolean =>
  view instanceof Int32Array && view.buffer instanceof SharedArrayBuffer && view.buffer.byteLength === bytes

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
  const ownBytes = value.kind === "Checkpoint" ? statusBytes : recordBytes
  if (!isSharedView(value.cell, sharedBytes) || !isSharedView(value.own, ownBytes)) {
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
  const shared = new SharedState(data.cell.buffer)
  if (description.checkpoint === undefined) {
    return { _tag: "Primitive", config, shared, record: new WorkerRecord(data.own.buffer) }
  }
  const { epoch, label } = description.checkpoint
  return { _tag: "Checkpoint", config, shared, status: data.own, epoch, label }
}

interface Connection<A> {
  readonly backend: ThreadBackend<A>
  readonly handle: Handle<A, never>
}

/** Gives this thread a way to the primitive. With a `record`, what it takes is written there for a supervisor. */
export const connect = <A>({ config, shared }: ParsedHandle, record?: WorkerRecord): Connection<A> => {
  const backend = new ThreadBackend<A>(config, shared, record)
  return { backend, handle: new Handle(backend) }
}

/** This thread's object for a checkpoint that another thread has shared. */
export const attachCheckpoint = (parsed: ParsedCheckpoint, fiber: AnyFiber): CheckpointImpl<never> => {
  const { backend, handle } = connect(parsed)
  const checkpoint = new CheckpointImpl(handle, parsed.label, fiber)
  checkpoint.open(parsed.epoch)
  backend.sharedCheckpoints.adopt(checkpoint, parsed.status)
  return checkpoint
}
