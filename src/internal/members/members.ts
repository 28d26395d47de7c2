/** Builds the members that primitives share from a handle. */
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import * as Formatter from "effect/Formatter"
import * as Inspectable from "effect/Inspectable"
import * as Result from "effect/Result"
import type { Counting, Observable, Primitive, State, Waitable } from "../../Primitive.ts"
import { checkCount, checkText } from "../input.ts"
import { type ChangeName, noAmount, stateOf, type Verdict } from "../rules/rules.ts"
import { after } from "../core/syncOrEffect.ts"
import type { Handle } from "../core/handle.ts"
import { failWith } from "../core/outcome.ts"
import type { Refuse } from "./refusals.ts"
import { waitable } from "./waiting.ts"
import { checkpointMembers } from "./work.ts"

type AnyHandle<E> = Handle<unknown, E>

/** Where a primitive keeps its handle, for `Monitor` and `Threads`. */
const handleKey = Symbol.for("effect-barriers/handle")

export const handleOf = <E>(operation: string, primitive: Observable<E>): AnyHandle<E> => {
  const handle = (primitive as { [handleKey]?: AnyHandle<E> } | undefined)?.[handleKey]
  if (handle === undefined) throw new TypeError(`${operation}: expected a primitive from effect-barriers`)
  return handle
}

/** Primitives are mutable, so they are equal only to themselves. */
export const withIdentity: <Members extends object>(members: Members) => Members = Equal.byReferenceUnsafe

/** Makes a value print as Effect's own do. */
export const printedAs = (toJSON: () => object): object => ({
  toJSON,
  toString: () => Formatter.format(toJSON()),
  [Inspectable.NodeInspectSymbol]: toJSON
})

/**
 * How a primitive prints. Printing cannot await a store, so on a store it shows the latest tally that the handle has
 * seen. `state` replaces the state that the rules would give.
 */
export const printed = ({ backend, config }: AnyHandle<unknown>, state?: () => State): object =>
  printedAs(() => {
    const tally = backend.remote ? backend.tally : Effect.runSync(backend.read())
    return { _id: config.rules.kind, name: config.name, state: state?.() ?? stateOf(tally, config), count: tally.count }
  })

/** The `Refuse` of a primitive whose rules never refuse a checkpoint. A refusal there would be a defect. */
export const neverRefuses: Refuse<never> = Effect.die

export const observable = <E>(handle: AnyHandle<E>): Observable<E> & { [handleKey]: unknown } => ({
  [handleKey]: handle,
  ...printed(handle),
  snapshot: handle.snapshot(),
  cancel: (reason) =>
    Effect.suspend(() => {
      const answer = handle.backend.apply("cancel", noAmount, checkText("reason", reason))
      return after(answer, (verdict) => Effect.succeed(verdict === "ok"))
    })
})

export const generation = <E>({ backend }: AnyHandle<E>): Effect.Effect<number, E> =>
  Effect.map(backend.read(), (tally) => tally.generation)

export const primitive = <A, Refusal, E>(
  handle: Handle<A, E>,
  refuse: Refuse<Refusal>,
  waits: Waitable<A, E> = waitable(handle, (fiber) => handle.backend.enter(fiber))
): Primitive<A, Refusal, E> => ({ ...observable(handle), ...waits, ...checkpointMembers(handle, refuse) })

export const counting = <Refusal, E>(handle: Handle<void, E>, refuse: Refuse<Refusal>): Counting<Refusal, E> => ({
  ...primitive(handle, refuse),
  count: Effect.map(handle.backend.read(), (tally) => tally.count),
  tryWait: Effect.flatMap(handle.backend.report(), (report) => {
    const state = stateOf(report.tally, handle.config)
    if (state === "failed" || state === "cancelled") return failWith(handle.backend, report)
    const result: Result.Result<void, number> = state === "waiting" ? Result.fail(report.tally.count) : Result.void
    return Effect.succeed(result)
  })
})

/** A member that checks a count, applies `change` and answers from the verdict. `member` is its name in errors. */
export const operation =
  <A, Refusal, E>(
    { backend, config }: AnyHandle<E>,
    { change, member }: { readonly member: string; readonly change: ChangeName },
    answer: (verdict: Verdict) => Effect.Effect<A, Refusal>
  ): ((amount: number) => Effect.Effect<A, Refusal | E>) =>
  (amount) =>
    Effect.suspend(() => {
      const checked = checkCount(`${config.rules.kind}.${member}`, amount)
      return after(backend.apply(change, checked), answer)
    })

/** A member that applies a change which takes no amount, such as a reset. */
export const plainOperation = <A, Refusal, E>(
  { backend }: AnyHandle<E>,
  change: ChangeName,
  answer: (verdict: Verdict) => Effect.Effect<A, Refusal>
): Effect.Effect<A, Refusal | E> => Effect.suspend(() => after(backend.apply(change, noAmount), answer))

/** The `answer` of an operation that is never refused and yields nothing. */
export const noAnswer = (): Effect.Effect<void> => Effect.void

export const countDownUnsafe = ({ backend }: AnyHandle<unknown>): (() => void) =>
  backend.makeCountDown?.() ?? (() => void backend.apply("subtract", 1))

/** The count-down as an Effect. In process it is one `Effect.sync`, which allocates nothing when it runs. */
export const countDown = <E>(handle: AnyHandle<E>): Effect.Effect<void, E> =>
  handle.backend.remote
    ? Effect.suspend(() => after(handle.backend.apply("subtract", 1), noAnswer))
    : Effect.sync(countDownUnsafe(handle))
