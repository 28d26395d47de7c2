/** Compares what the engine has left with what is stored, and says what to write. Most polls need no write at all. */
import type { State } from "../engine/storage.ts"
import { notHalted } from "../rules/tally.ts"
import { never, type Topic, topicHint, topicOf } from "../store/batchProtocol.ts"
import type { Request } from "../store/protocol.ts"
import { formatOf } from "./nameFormat.ts"
import type { NameRow } from "./readQueries.ts"
import type { Hint } from "./sqlHints.ts"
import type { RowChanges } from "./sqlStorage.ts"
import type { NameUpdate } from "./writeQueries.ts"

/** A batch's fence is open until the batch stops, and is deleted once no caller's transaction can change the batch. */
export type FenceState = "open" | "stopped" | "deleted"

export interface Creation {
  readonly name: string
  readonly format: number
  readonly topic: Topic | undefined
  /** An expired instance that still has the name in the table, and must give the name up. */
  readonly expiredInstance: string | undefined
}

export interface Write {
  readonly nameUpdate: NameUpdate
  readonly rows: RowChanges
  readonly hints: ReadonlyArray<Hint>
  /** Set if the write takes a free name. */
  readonly creation: Creation | undefined
  readonly isRemoval: boolean
  /** The fence's new state, if the write changes that state. */
  readonly fence: FenceState | undefined
}

/** What was stored before the engine ran. */
export interface StoredSummary {
  readonly row: NameRow
  readonly comparableState: string
  /** The expiry that the engine asked for. `row.expiresAt` can be later: see `expiryToStore`. */
  readonly wantedExpiry: number
  readonly fence: FenceState | undefined
}

/** The state without `expiresAt` and `lookAt`, which even a poll moves. The name's row has a column for each. */
const comparable = (state: State): string =>
  JSON.stringify({ ...state, expiresAt: 0, batch: state.batch && { ...state.batch, lookAt: 0 } })

const fenceOf = ({ batch, tally }: State): FenceState | undefined => {
  if (batch === undefined) return undefined
  if (batch.isShut) return "deleted"
  return tally.halt === notHalted ? "open" : "stopped"
}

export const storedSummary = (row: NameRow, state: State): StoredSummary => ({
  row,
  comparableState: comparable(state),
  wantedExpiry: state.expiresAt,
  fence: fenceOf(state)
})

/** What the engine has made of a request. */
interface Outcome {
  readonly request: Request
  readonly now: number
  /** There is none if the name was free. */
  readonly before: StoredSummary | undefined
  readonly expiredInstance: string | undefined
  readonly state: State
  readonly rows: RowChanges
  readonly isRemoved: boolean
  /** If other sessions should hear of the change at once, the session that made it. */
  readonly urgentFrom: string | undefined
}

const longestSlackMillis = 60_000

/** An expiry is stored with some slack, later than the engine wants it, so that a poll seldom has to put it off. */
const expiryToStore = ({ before, request, state }: Outcome): number => {
  const retentionMillis = state.meta.batch?.retentionMillis ?? request.retentionMillis
  const slack = Math.min(longestSlackMillis, retentionMillis / 10)
  if (before !== undefined) {
    const slackLeft = before.row.expiresAt - state.expiresAt
    const stillFits = slackLeft >= 0 && slackLeft <= slack
    if (stillFits || state.expiresAt === before.wantedExpiry) return before.row.expiresAt
  }
  return state.expiresAt + slack
}

/**
 * Putting off a `lookAt` that is still in the future is not worth a write. A look that comes too early costs one
 * request, which corrects `lookAt`.
 */
const lookToStore = ({ now, state }: Outcome, stored: number): number => {
  const wanted = state.batch?.lookAt ?? never
  const isOnlyPutOff = now < stored && stored <= wanted && wanted !== never
  return isOnlyPutOff ? stored : wanted
}

const hasRowChanges = ({ clearedStems, inserted, removedIds, replaced }: RowChanges): boolean =>
  clearedStems.length + inserted.length + removedIds.length + replaced.length > 0

/** Yields nothing if what is stored can stay as it is. */
export const planWrite = (outcome: Outcome): Write | undefined => {
  const { before, expiredInstance, isRemoved, now, request, rows, state, urgentFrom } = outcome
  const storedLook = before?.row.lookAt ?? never
  const expiresAt = expiryToStore(outcome)
  const lookAt = lookToStore(outcome, storedLook)
  const isNameRowSame =
    before !== undefined &&
    expiresAt === before.row.expiresAt &&
    lookAt === storedLook &&
    comparable(state) === before.comparableState
  if (isNameRowSame && !isRemoved && !hasRowChanges(rows)) return undefined

  const { instance } = state.meta
  const topic = topicOf(state.meta.batch)
  const fence = fenceOf(state)
  const isFenceChanged = fence !== before?.fence

  const hints: Array<Hint> = []
  if (urgentFrom !== undefined && before !== undefined) hints.push({ about: instance, session: urgentFrom })
  // Consumers get a hint when the step falls due. They also get one when the fence changes, since the fence may have
  // held up a step that was due already.
  const stepMayStart = lookAt <= now && (storedLook > now || isFenceChanged)
  if (topic !== undefined && stepMayStart) hints.push({ about: topicHint(topic) })

  return {
    nameUpdate: {
      instance,
      revision: before?.row.revision ?? 0,
      state: JSON.stringify(state),
      expiresAt,
      lookAt: lookAt === never ? null : lookAt
    },
    rows,
    hints,
    creation:
      before === undefined ? { name: request.name, format: formatOf(state.meta), topic, expiredInstance } : undefined,
    isRemoval: isRemoved,
    fence: isFenceChanged ? fence : undefined
  }
}
