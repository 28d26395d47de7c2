/** Joining a name, and looking at names or removing one without joining. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { Pending } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import { type AnyOptions, checkChoice, configure } from "../input.ts"
import type { Config } from "../rules/rules.ts"
import { Handle } from "../core/handle.ts"
import { quote } from "../text.ts"
import type { BatchMeta, Details, Progress } from "./batchProtocol.ts"
import { randomId } from "./names.ts"
import type { Meta, StoreReport } from "./protocol.ts"
import { storeError } from "./storeErrors.ts"
import { ask, type Client } from "./client.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"

const defaultIdleMillis = 24 * 60 * 60 * 1000

export type JoinOptions = AnyOptions & { readonly create?: boolean | undefined }

/** `options` and `batch` are what the caller spelled out. A policy that it left out is taken from the store. */
export const join = Effect.fnUntraced(function* <A>(
  client: Client,
  { name, rules, title, ...policy }: Config,
  size: number,
  options: JoinOptions | undefined,
  batch?: Partial<BatchMeta>
): Effect.fn.Return<Handle<A, StoreError>, StoreError, Scope.Scope> {
  const creates = checkChoice("create", options?.create, true, false)
  const purpose = batch ? "batch" : "handle"
  const settings = batch && {
    ...batch,
    idleMillis: batch.idleMillis ?? defaultIdleMillis,
    retentionMillis: client.retentionMillis
  }
  const fresh: Meta = { instance: randomId(), kind: rules.kind, size, ...policy, batch: settings }
  const first = new Session(client, name!, title, "", purpose)
  const meta = yield* creates ? first.ask(["join", fresh]) : first.ask(["meta"])
  const [has, wants] = [
    { ...meta, ...meta.batch },
    { ...options, kind: rules.kind, size, ...batch }
  ] as Array<Record<string, unknown>>
  for (const field of ["kind", "size", ...Object.keys(policy), ...Object.keys(batch ?? {})]) {
    if (wants![field] === undefined || wants![field] === has![field]) continue
    const [stored, wanted] = [has![field], wants![field]].map((value) =>
      field === "topic" ? quote(value as string) : String(value)
    )
    return yield* storeError("Mismatch", title, `the name is in use with ${field} ${stored}, not ${wanted}`)
  }
  const session = new Session(client, name!, title, meta.instance, purpose)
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

export interface Inspected {
  readonly meta: Meta
  readonly report: StoreReport
  readonly pending: ReadonlyArray<Pending>
  readonly idleMillis: number
  readonly batch?: readonly [Progress, Details]
}

/** Operations that are submitted together are answered by one request. */
export const inspect = Effect.fnUntraced(function* (
  client: Client,
  name: string
): Effect.fn.Return<Inspected, StoreError> {
  const look = (session: Session): Effect.Effect<Inspected, StoreError> =>
    Effect.all({
      meta: session.submit(["meta"]),
      report: session.submit(["report", 0]),
      pending: session.submit(["pending"]),
      idleMillis: session.submit(["idle", client.retentionMillis])
    })
  const first = yield* look(asOperator(client, name))
  if (first.meta.batch === undefined) return first
  // Again, so that all its parts are of one moment.
  const session = asOperator(client, name, first.meta.instance)
  const [inspected, ...batch] = yield* Effect.all([
    look(session),
    session.submit(["progress"]),
    session.submit(["details"])
  ])
  return { ...inspected, batch }
})

/** Every name, each once. */
const names = (client: Client): Stream.Stream<string, StoreError> =>
  Stream.suspend(() => {
    const seen = new Set<string>()
    const target = { name: "", title: "Distributed.list", instance: "", expects: "either" } as const
    const diverted = client.server.divert?.(target, ["read"])
    if (diverted !== undefined) return Stream.fromEffectDrain(diverted.answer)
    return Stream.paginate("", (from) =>
      Effect.map(
        ask(client, "list its names", client.server.names(from)),
        ({ names: page, next }) =>
          [page.filter((name) => seen.size < seen.add(name).size), Option.fromUndefinedOr(next)] as const
      )
    )
  })

/** A name that is gone by now is left out, and so is one that cannot be read, with a warning. */
export const inspectAll = (client: Client): Stream.Stream<readonly [string, Inspected], StoreError> => {
  const look = (name: string): Effect.Effect<Array<readonly [string, Inspected]>, StoreError> =>
    Effect.matchEffect(inspect(client, name), {
      onSuccess: (found) => Effect.succeed([[name, found] as const]),
      onFailure: (error) => {
        if (error.reason._tag === "Missing") return Effect.succeed([])
        const isUnreadable = error.reason._tag === "UnsupportedFormat" || error.reason._tag === "Corrupt"
        return isUnreadable ? Effect.as(Effect.logWarning(error.message), []) : error
      }
    })
  return Stream.flattenIterable(Stream.mapEffect(names(client), look, { concurrency: 16 }))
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
