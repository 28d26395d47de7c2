/** Joining a name, and looking at it or removing it without joining. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Pending } from "../../../../Checkpoint.ts"
import type { StoreError } from "../../../../Errors.ts"
import { type AnyOptions, configure } from "../../../input.ts"
import type { Config } from "../../../rules/rules.ts"
import { quote } from "../../../text.ts"
import { randomId } from "../names.ts"
import type { Meta, StoreReport } from "../protocol.ts"
import { storeError } from "../storeErrors.ts"
import type { Client } from "./client.ts"
import { Session } from "./session.ts"

/** `options` is what the caller spelled out. A policy that it left out is taken from the store. */
export const join = Effect.fnUntraced(function* (
  client: Client,
  { name, onFailure, onInterrupt, onLeave, rules, title }: Config,
  size: number,
  options: AnyOptions | undefined
): Effect.fn.Return<readonly [Config, Session], StoreError, Scope.Scope> {
  const first = new Session(client, name!, title, "")
  const meta = yield* first.ask([
    "join",
    { instance: randomId(), kind: rules.kind, size, onFailure, onInterrupt, onLeave }
  ])
  const wanted = { ...options, kind: rules.kind, size }
  for (const field of ["kind", "size", "onFailure", "onInterrupt", "onLeave"] as const) {
    if (wanted[field] === undefined || wanted[field] === meta[field]) continue
    return yield* storeError("Mismatch", title, `the name is in use with ${field} ${meta[field]}, not ${wanted[field]}`)
  }
  const session = new Session(client, name!, title, meta.instance)
  session.tally = first.tally
  yield* Effect.acquireRelease(
    Effect.sync(() => session.setOpen(true)),
    () => Effect.sync(() => session.setOpen(false))
  )
  return [configure(rules, { ...meta, name }), session]
})

const asOperator = (client: Client, name: string, instance: string = ""): Session =>
  new Session(client, name, quote(name), instance, "operator")

/** Submitted together, they are answered by one request. */
export const inspect = (
  client: Client,
  name: string
): Effect.Effect<[Meta, StoreReport, ReadonlyArray<Pending>], StoreError> => {
  const session = asOperator(client, name)
  return Effect.all([session.submit(["meta"]), session.submit(["report", 0]), session.submit(["pending"])])
}

const unlessMissing = (
  answer: Effect.Effect<boolean, StoreError>,
  otherwise: boolean
): Effect.Effect<boolean, StoreError> =>
  Effect.catch(answer, (error) => (error.reason._tag === "Missing" ? Effect.succeed(otherwise) : error))

/** The instance is read first, so that a retry cannot remove the name's next primitive. */
export const remove = (client: Client, name: string): Effect.Effect<boolean, StoreError> =>
  unlessMissing(
    Effect.flatMap(asOperator(client, name).submit(["instance"]), ({ instance }) =>
      unlessMissing(asOperator(client, name, instance).submit(["remove"]), true)
    ),
    false
  )
