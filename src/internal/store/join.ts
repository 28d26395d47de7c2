/** Creates a name or joins it, and opens a handle on it. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { StoreError } from "../../Errors.ts"
import { Handle } from "../core/handle.ts"
import { type AnyOptions, checkChoice, configure } from "../input.ts"
import type { Config, Rules } from "../rules/rules.ts"
import type { BatchMeta } from "./batchProtocol.ts"
import type { Client } from "./client.ts"
import { lookUpSession } from "./lookUps.ts"
import { randomId } from "./names.ts"
import type { Meta, StoreTally } from "./protocol.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"
import { storeError } from "./storeErrors.ts"
import { anyInstance, roles, type Target } from "./target.ts"

export type JoinOptions = AnyOptions & { readonly create?: boolean | undefined }

/** A setting in which the store differs from what a joiner asked for. The values are ready to print. */
export interface Difference {
  readonly setting: string
  readonly stored: string
  readonly wanted: string
}

export interface Joining {
  readonly name: string
  /** What to create, if the name is free. */
  readonly config: Config
  readonly size: number
  /** What the caller spelled out. A policy that it left out is taken from the store. */
  readonly options: JoinOptions | undefined
  readonly batch?: {
    readonly meta: BatchMeta
    /** Stored only if this call creates the batch. */
    readonly data?: string | undefined
    readonly findDifference: (stored: BatchMeta) => Difference | undefined
  }
}

/** A handle, and its session for the operations that only stores have. */
export interface Opened<A> {
  readonly handle: Handle<A, StoreError>
  readonly session: Session
  readonly meta: Meta
  /** Whether the stored instance is the one that this caller proposed. A store may also create the name under another. */
  readonly isAsProposed: boolean
}

interface Found {
  readonly meta: Meta
  readonly tally: StoreTally
}

const settings = ["kind", "size", "onFailure", "onInterrupt", "onLeave", "whileDraining"] as const

const findDifference = ({ batch, config, options, size }: Joining, stored: Meta): Difference | undefined => {
  const wanted = { ...options, kind: config.rules.kind, size }
  for (const setting of settings) {
    if (wanted[setting] === undefined || wanted[setting] === stored[setting]) continue
    return { setting, stored: String(stored[setting]), wanted: String(wanted[setting]) }
  }
  return stored.batch && batch?.findDifference(stored.batch)
}

const newMeta = ({ batch, config, size }: Joining): Meta => {
  const { name: _name, rules, title: _title, ...policy } = config
  return { instance: randomId(), kind: rules.kind, size, ...policy, batch: batch?.meta }
}

/** A handle on what was found under the target's name. The handle gets a session of its own, which is not open yet. */
export const makeOpened = <A>(client: Client, target: Target, rules: Rules, { meta, tally }: Found): Opened<A> => {
  const role = meta.batch === undefined ? roles.primitiveHandle : roles.batchHandle
  const session = new Session(client, { ...target, instance: meta.instance, role })
  session.tally = tally
  const config = configure(rules, { ...meta, name: target.name })
  return { handle: new Handle(new StoreBackend<A>(config, session)), session, meta, isAsProposed: false }
}

export const join = Effect.fnUntraced(function* <A>(
  client: Client,
  joining: Joining
): Effect.fn.Return<Opened<A>, StoreError, Scope.Scope> {
  const { batch, config, name, options } = joining
  const creates = checkChoice("create", options?.create, true, false)
  const lookUpRole = batch === undefined ? roles.primitiveLookUp : roles.batchLookUp
  const target: Target = { name, title: config.title, instance: anyInstance, role: lookUpRole }
  // Callers that create the name at the same time share the first caller's `join`. The others then count as joiners.
  const lookUp = lookUpSession(client, creates ? "create or join" : "join", target)
  const withTally = (meta: Meta): Found => ({ meta, tally: lookUp.tally })
  const proposed = newMeta(joining)
  const found = yield* creates
    ? lookUp.submit(["join", proposed, batch?.data], withTally)
    : lookUp.submit(["meta"], withTally)

  const difference = findDifference(joining, found.meta)
  if (difference !== undefined) {
    const { setting, stored, wanted } = difference
    return yield* storeError("Mismatch", config.title, `the name is in use with ${setting} ${stored}, not ${wanted}`)
  }

  const opened = makeOpened<A>(client, target, config.rules, found)
  yield* Effect.acquireRelease(
    Effect.sync(() => opened.session.setOpen(true)),
    () => Effect.sync(() => opened.session.setOpen(false))
  )
  return { ...opened, isAsProposed: found.meta.instance === proposed.instance }
})
