/** Opens a batch, and makes the members of its handle. `Batch.ts` says what each does. */
import * as Cause from "effect/Cause"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import { AlreadyShutdown, type StoreError } from "../../Errors.ts"
import type { WaitFailure } from "../core/backend.ts"
import { failWith } from "../core/outcome.ts"
import { configure, show } from "../input.ts"
import { batchRules } from "../rules/batchRules.ts"
import { addLimit, type BatchMeta } from "../store/batchProtocol.ts"
import type { Asking } from "../store/calls.ts"
import type { Client } from "../store/client.ts"
import { type Difference, join, type Opened } from "../store/join.ts"
import { checkName, isName } from "../store/names.ts"
import type { ResultOf } from "../store/protocol.ts"
import type { Session } from "../store/session.ts"
import { storeError } from "../store/storeErrors.ts"
import { quote } from "../text.ts"
import { missingJob } from "./batchErrors.ts"
import { jobSessionFor } from "./sharedJobs.ts"

const defaultIdleMillis = 24 * 60 * 60 * 1000

/** What the caller of `Batch.open` spelled out. */
export interface Wanted {
  readonly topic: string | undefined
  readonly onFailure: "collect" | "failFast" | undefined
  readonly idleMillis: number | undefined
  readonly create: boolean | undefined
}

const formatMillis = (millis: number): string => Duration.format(Duration.millis(millis))

const findDifference = ({ idleMillis, topic }: Wanted, stored: BatchMeta): Difference | undefined => {
  if (topic !== undefined && topic !== stored.topic) {
    return { setting: "topic", stored: quote(stored.topic), wanted: quote(topic) }
  }
  if (idleMillis !== undefined && idleMillis !== stored.idleMillis) {
    return { setting: "idleLimit", stored: formatMillis(stored.idleMillis), wanted: formatMillis(idleMillis) }
  }
  return undefined
}

export const openBatch = (
  client: Client,
  name: string,
  wanted: Wanted
): Effect.Effect<Opened<void>, StoreError, Scope.Scope> => {
  const { create, idleMillis = defaultIdleMillis, onFailure, topic } = wanted
  return join(client, {
    name,
    config: configure(batchRules, { name, onFailure }),
    size: 0,
    options: { onFailure, create },
    batch: {
      meta: { topic, idleMillis, retentionMillis: client.retentionMillis },
      findDifference: (stored) => findDifference(wanted, stored)
    }
  })
}

/** Sends a change to the batch's jobs through the session that the process's attempts use. See `sharedJobs.ts`. */
const changeJobs = <N extends "add" | "seal" | "failJob">(
  handleSession: Session,
  operation: Asking<N>
): Effect.Effect<ResultOf<N>, StoreError> =>
  Effect.suspend(() => {
    const jobSession = jobSessionFor(handleSession)
    return jobSession.submit(operation, (result) => {
      // A handle prints the latest tally that it has seen.
      handleSession.tally = jobSession.tally
      return result
    })
  })

export const seal = ({ session }: Opened<void>): Effect.Effect<void, StoreError> =>
  Effect.asVoid(changeJobs(session, ["seal"]))

/** Splits the keys among requests. No keys still make one request, which fails if the batch has stopped. */
const splitForRequests = (keys: ReadonlyArray<string>): Array<Array<string>> => {
  const parts = [keys.slice(0, addLimit)]
  for (let from = addLimit; from < keys.length; from += addLimit) parts.push(keys.slice(from, from + addLimit))
  return parts
}

/** Yields the keys whose jobs are open. */
export const addJobs = Effect.fnUntraced(function* (
  { handle, session }: Opened<void>,
  keys: ReadonlyArray<string>
): Effect.fn.Return<Array<string>, AlreadyShutdown | WaitFailure | StoreError> {
  const { title } = handle.config
  if (!Array.isArray(keys)) {
    return yield* storeError("InvalidInput", title, `add takes an array of keys, got ${show(keys)}`)
  }
  const distinct = Array.from(new Set<string>(keys))
  // `isName` spares each good key an Effect.
  for (const key of distinct) if (!isName(key)) yield* checkName("Batch.add: a key", key)

  const open: Array<string> = []
  for (const part of splitForRequests(distinct)) {
    const result = yield* changeJobs(session, ["add", part])
    if (result === "finished") return yield* new AlreadyShutdown({ primitive: title })
    // A batch that was stopped answers with its report.
    if ("tally" in result) return yield* failWith(handle.backend, result)
    const settledPlaces = new Set(result)
    open.push(...part.filter((_, place) => !settledPlaces.has(place)))
  }
  return open
})

/** Yields whether this call settled the job. */
export const failJob = Effect.fnUntraced(function* (
  { session }: Opened<void>,
  key: string,
  cause: Cause.Cause<unknown>
): Effect.fn.Return<boolean, StoreError> {
  if (!Cause.isCause(cause)) throw new TypeError("Batch.fail takes a Cause. Wrap an error with Cause.fail.")
  yield* checkName("Batch.fail: the key", key)
  const stateBefore = yield* changeJobs(session, ["failJob", key, { label: key, cause }])
  if (stateBefore === "missing") return yield* missingJob({ batch: session.target.name, key })
  return stateBefore === "open"
})
