/** Joining a name, and looking at it or removing it without joining. */
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Pending } from "../../../../Checkpoint.ts"
import type { StoreError } from "../../../../Errors.ts"
import { type AnyOptions, configure } from "../../../input.ts"
import type { Config } from "../../../rules/rules.ts"
import { Handle } from "../../../shared/handle.ts"
import { quote } from "../../../text.ts"
import { randomId } from "../names.ts"
import type { Meta, StoreReport } from "../protocol.ts"
import { storeError } from "../storeErrors.ts"
import type { Client } from "./client.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"

/** `options` is what the caller spelled out. A policy that it left out is taken from the store. */
export const join = Effect.fnUntraced(function* <A>(
  client: Client,
  { name, onFailure, onInterrupt, onLeave, rules, title }: Config,
  size: number,
  options: AnyOptions | undefined
): Effect.fn.Return<Handle<A, StoreError>, StoreError, Scope.Scope> {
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
  return new Handle(new StoreBackend<A>(configure(rules, { ...meta, name }), session))
})

export const sessionOf = ({ backend }: Handle<unknown, StoreError>): Session =>
  (backend as StoreBackend<unknown>).session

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

const ifMissing =
  (answer: boolean) =>
  (error: StoreError): Effect.Effect<boolean, StoreError> =>
    error.reason._tag === "Missing" ? Effect.succeed(answer) : error

/** The instance is read first, so that a retry cannot remove the name's next primitive. */
export const remove = (client: Client, name: string): Effect.Effect<boolean, StoreError> =>
  asOperator(client, name)
    .submit(["instance"])
    .pipe(
      Effect.flatMap(({ instance }) =>
        Effect.catch(asOperator(client, name, instance).submit(["remove"]), ifMissing(true))
      ),
      Effect.catch(ifMissing(false))
    )
