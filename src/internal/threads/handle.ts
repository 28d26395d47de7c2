/** What crosses to a worker: plain data and views of shared memory, so that structured cloning keeps all of it. */
import * as Effect from "effect/Effect"
import { Ticket } from "../core/ticket.ts"
import { show } from "../input.ts"
import { type Config, isCycle } from "../rules/tally.ts"
import { Cell, cellBytes, layoutVersion } from "./cell.ts"
import { ThreadCounter } from "./counter.ts"
import { ThreadCycle } from "./cycle.ts"
import { type Holdings, holdingsBytes } from "./holdings.ts"

export interface HandleData {
  readonly effectBarriersLayout: number
  /** The primitive's kind, or `"Checkpoint"`. */
  readonly kind: string
  /** A `Description` as JSON. */
  readonly description: string
  readonly cell: Int32Array<SharedArrayBuffer>
  /** The worker's `Holdings`, or a checkpoint's status word. */
  readonly own: Int32Array<SharedArrayBuffer>
}

export interface Description {
  readonly config: Config
  readonly checkpoint?: { readonly label?: string | undefined; readonly epoch: number }
}

export type OpenHandle = HandleData & Description

export const requireSharedMemory = (operation: string): void => {
  if (typeof SharedArrayBuffer === "function" && typeof Atomics.waitAsync === "function") return
  throw new Error(
    `${operation}: this runtime has no SharedArrayBuffer or no Atomics.waitAsync. ` +
      "In a browser, serve the page cross-origin isolated."
  )
}

const isSharedView = (view: unknown, bytes: number): boolean =>
  view instanceof Int32Array && view.buffer instanceof SharedArrayBuffer && view.buffer.byteLength === bytes

export const openHandle = (operation: string, value: unknown): OpenHandle => {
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
  const ownBytes = handle.kind === "Checkpoint" ? 4 : holdingsBytes
  if (!isSharedView(handle.cell, cellBytes) || !isSharedView(handle.own, ownBytes)) {
    throw new TypeError(
      `${operation}: the handle has lost its shared memory. Pass it by workerData, postMessage or Threads.schema, ` +
        "not as JSON."
    )
  }
  return { ...handle, ...(JSON.parse(handle.description) as Description) }
}

export const coreFor = ({ cell, config }: OpenHandle, holdings?: Holdings): ThreadCounter | ThreadCycle =>
  new (isCycle(config) ? ThreadCycle : ThreadCounter)(config, new Cell(cell.buffer), holdings)

export const ticketFor = (data: OpenHandle): Effect.Effect<Ticket<never>> =>
  Effect.clockWith((clock) => {
    const core = coreFor(data)
    const ticket = new Ticket(core, data.checkpoint!.label, clock)
    ticket.open(data.checkpoint!.epoch)
    core.shared.adopt(ticket, data.own)
    return Effect.succeed(ticket)
  })
