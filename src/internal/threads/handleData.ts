/** What crosses to a worker: plain data and views of shared memory, so that structured cloning keeps all of it. */
import { configure, show } from "../input.ts"
import type { Config, Rules } from "../rules/rules.ts"
import type { AnyFiber } from "../core/currentFiber.ts"
import { CheckpointImpl } from "../core/checkpointImpl.ts"
import { Handle } from "../core/handle.ts"
import { layoutVersion, sharedBytes, SharedState } from "./sharedState.ts"
import { ThreadBackend } from "./threadBackend.ts"
import { recordBytes, type WorkerRecord } from "./workerRecord.ts"

export interface HandleData {
  readonly effectBarriersLayout: number
  /** The primitive's kind, or `"Checkpoint"`. */
  readonly kind: string
  /** A `Description` as JSON. */
  readonly description: string
  /** The `SharedState`. */
  readonly cell: Int32Array<SharedArrayBuffer>
  /** The worker's `WorkerRecord`, or a checkpoint's status word. */
  readonly own: Int32Array<SharedArrayBuffer>
}

export interface Description {
  readonly config: Omit<Config, "rules"> & { readonly rules: string }
  readonly checkpoint?: { readonly label?: string | undefined; readonly epoch: number }
}

export type OpenHandle = HandleData & Pick<Description, "checkpoint"> & { readonly config: Config }

export type ThreadHandle = Handle<unknown, never> & { readonly backend: ThreadBackend<unknown> }

export const requireSharedMemory = (operation: string): void => {
  if (typeof SharedArrayBuffer === "function" && typeof Atomics.waitAsync === "function") return
  throw new Error(
    `${operation}: this runtime has no SharedArrayBuffer or no Atomics.waitAsync. ` +
      "In a browser, serve the page cross-origin isolated."
  )
}

const isSharedView = (view: unknown, bytes: number): boolean =>
  view instanceof Int32Array && view.buffer instanceof SharedArrayBuffer && view.buffer.byteLength === bytes

export const openHandle = (operation: string, value: unknown, rulesOf: (kind: string) => Rules): OpenHandle => {
  requireSharedMemory(operation)
  const handle = value as HandleData | null | undefined
  if (handle?.effectBarriersLayout === undefined) {
    throw new TypeError(`${operation}: expected a handle from Threads.share, got ${show(value)}`)
  }
  if (handle.effectBarriersLayout !== layoutVersion) {
    throw new TypeError(
      `${operation}: the handle has layout ${show(handle.effectBarriersLayout)}, and this version reads layout ` +
        `${layoutVersion}. Use one version of effect-barriers on all threads.`
    )
  }
  const ownBytes = handle.kind === "Checkpoint" ? 4 : recordBytes
  if (!isSharedView(handle.cell, sharedBytes) || !isSharedView(handle.own, ownBytes)) {
    throw new TypeError(
      `${operation}: the handle has lost its shared memory. Pass it by workerData, postMessage or Threads.schema, ` +
        "not as JSON."
    )
  }
  const description = JSON.parse(handle.description) as Description
  return { ...handle, ...description, config: configure(rulesOf(description.config.rules), description.config) }
}

export const connect = ({ cell, config }: OpenHandle, record?: WorkerRecord): ThreadHandle =>
  new Handle(new ThreadBackend(config, new SharedState(cell.buffer), record)) as ThreadHandle

export const checkpointFor = (data: OpenHandle, fiber: AnyFiber): CheckpointImpl<never> => {
  const handle = connect(data)
  const checkpoint = new CheckpointImpl(handle, data.checkpoint!.label, fiber).open(data.checkpoint!.epoch)
  handle.backend.sharedCheckpoints.adopt(checkpoint, data.own)
  return checkpoint
}
