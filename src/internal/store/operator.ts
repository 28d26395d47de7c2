/** Looks at names, or removes one, without joining. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { Pending } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import { quote } from "../text.ts"
import type { Client } from "./client.ts"
import { lookUpSession } from "./lookUps.ts"
import { askOnce } from "./messages.ts"
import type { Meta, StoreReport } from "./protocol.ts"
import type { Session } from "./session.ts"
import { isMissing } from "./storeErrors.ts"
import { anyInstance, roles } from "./target.ts"

/** How many names `inspectAll` inspects at once. */
const concurrency = 16

/** The session that operators who ask the same `question` share. Submit to it at once: see `lookUpSession`. */
export const operatorSession = (
  client: Client,
  question: "inspect" | "remove",
  name: string,
  instance: string = anyInstance
): Session => lookUpSession(client, question, { name, title: quote(name), instance, role: roles.operator })

/** What every name has, whether it is a primitive's or a batch's. */
export interface Overview {
  readonly name: string
  readonly meta: Meta
  readonly report: StoreReport
  readonly pending: ReadonlyArray<Pending>
  readonly idleMillis: number
}

/** Submits its operations now and together, so one request answers them all. */
export const submitOverview = (session: Session): Effect.Effect<Overview, StoreError> =>
  Effect.all({
    name: Effect.succeed(session.target.name),
    meta: session.submit(["meta"]),
    report: session.submit(["report", 0]),
    pending: session.submit(["pending"]),
    idleMillis: session.submit(["idle", session.client.retentionMillis])
  })

/** Every name, each once. */
const allNames = (client: Client): Stream.Stream<string, StoreError> =>
  Stream.suspend(() => {
    // Inside a caller's transaction that holds the store's only connection, a request would hang. `divert` is asked
    // about a stand-in `read`, so that the listing fails at once in that case.
    const target = { name: "", title: "Distributed.list", instance: anyInstance, expects: "either" } as const
    const diversion = client.server.divert?.(target, ["read"])
    if (diversion !== undefined) return Stream.fromEffectDrain(diversion.answer)

    const listed = new Set<string>()
    const readPage = Effect.fnUntraced(function* (from: string) {
      const { names, next } = yield* askOnce(client, "list its names", (copy) => client.server.names(from, copy))
      const fresh = Array.from(new Set(names)).filter((name) => !listed.has(name))
      for (const name of fresh) listed.add(name)
      return [fresh, Option.fromUndefinedOr(next)] as const
    })
    return Stream.paginate("", readPage)
  })

/** A name that is gone by now is left out. So is a name that cannot be read, with a warning. */
const leaveOut = (error: StoreError): Effect.Effect<Array<never>, StoreError> => {
  if (isMissing(error)) return Effect.succeed([])
  const isUnreadable = error.reason._tag === "UnsupportedFormat" || error.reason._tag === "Corrupt"
  return isUnreadable ? Effect.as(Effect.logWarning(error.message), []) : Effect.fail(error)
}

export const inspectAll = <A>(
  client: Client,
  inspect: (client: Client, name: string) => Effect.Effect<A, StoreError>
): Stream.Stream<A, StoreError> => {
  const oneOrNone = (name: string): Effect.Effect<Array<A>, StoreError> =>
    Effect.matchEffect(inspect(client, name), { onSuccess: (found) => Effect.succeed([found]), onFailure: leaveOut })
  return Stream.flattenIterable(Stream.mapEffect(allNames(client), oneOrNone, { concurrency }))
}

/** The instance is read first, so that a second copy of the request cannot remove the name's next primitive. */
export const remove = (client: Client, name: string): Effect.Effect<boolean, StoreError> => {
  const removeInstance = ({ instance }: Meta): Effect.Effect<boolean, StoreError> => {
    const removing = operatorSession(client, "remove", name, instance).submit(["remove"])
    // The instance was there a moment ago, so an earlier copy of this request may be what removed it.
    return Effect.catchIf(removing, isMissing, () => Effect.succeed(true))
  }
  return Effect.suspend(() => operatorSession(client, "remove", name).submit(["instance"])).pipe(
    Effect.flatMap(removeInstance),
    Effect.catchIf(isMissing, () => Effect.succeed(false))
  )
}
