/** Builds the members that primitives share from a core. */
import * as Effect from "effect/Effect"
import * as Equal from "effect/Equal"
import * as Formatter from "effect/Formatter"
import * as Inspectable from "effect/Inspectable"
import * as Result from "effect/Result"
import type { Counting, Observable, Primitive, State } from "../../Primitive.ts"
import type { Core } from "../core/core.ts"
import { errorOf } from "../core/outcome.ts"
import { after } from "../core/step.ts"
import { checkCount, checkText } from "../input.ts"
import { cancel, type Change, subtract, type Verdict } from "../rules/changes.ts"
import { stateOf } from "../rules/tally.ts"
import { type Enter, waitable } from "./waiting.ts"
import { forkWhere, type Refuse, Work } from "./work.ts"

const coreKey = Symbol.for("effect-barriers/core")

export const coreOf = <E>(operation: string, primitive: Observable<E>): Core<unknown, E> => {
  const core = (primitive as { [coreKey]?: Core<unknown, E> } | undefined)?.[coreKey]
  if (core === undefined) throw new TypeError(`${operation}: expected a primitive from effect-barriers`)
  return core
}

/** Primitives are mutable, so they are equal only to themselves. */
export const withIdentity: <Members extends object>(members: Members) => Members = Equal.byReferenceUnsafe

/** Makes a value print as Effect's own do. */
export const printedAs = (toJSON: () => object): object => ({
  toJSON,
  toString: () => Formatter.format(toJSON()),
  [Inspectable.NodeInspectSymbol]: toJSON
})

/** On a store, the state is the latest that this handle has seen. */
export const printed = (core: Core<unknown, unknown>, state = (): State => stateOf(core.tally, core.config)): object =>
  printedAs(() => {
    if (core.inProcess) Effect.runSync(Effect.ignore(core.read()))
    return { _id: core.config.kind, name: core.config.name, state: state(), count: core.tally.count }
  })

/** For a primitive that never refuses a checkpoint. */
export const neverRefuses: Refuse<never> = Effect.die

export const observable = <E>(core: Core<unknown, E>): Observable<E> & { [coreKey]: unknown } => ({
  [coreKey]: core,
  ...printed(core),
  snapshot: core.snapshot(),
  cancel: (reason) =>
    Effect.suspend(() =>
      after(core.apply(cancel, 0, checkText("reason", reason)), (verdict) => Effect.succeed(verdict === "ok"))
    )
})

export const generation = <E>(core: Core<unknown, E>): Effect.Effect<number, E> =>
  Effect.map(core.read(), (tally) => tally.generation)

export const primitive = <A, Refusal, E>(
  core: Core<A, E>,
  refuse: Refuse<Refusal>,
  enter: Enter<A, E> = (fiber) => core.enter(fiber)
): Primitive<A, Refusal, E> => {
  const work = new Work(core, refuse)
  return {
    ...observable(core),
    ...waitable(core, enter),
    checkpoint: (options) => work.checkpoint(options),
    reserve: (options) => work.reserve(options),
    track: (effect, options) => work.track(effect, options),
    fork: (effect, options) =>
      work.fork(effect, options, (ticket) => forkWhere(core.guard(ticket, effect, true), options?.scope))
  }
}

export const counting = <Refusal, E>(core: Core<void, E>, refuse: Refuse<Refusal>): Counting<Refusal, E> => ({
  ...primitive(core, refuse),
  count: Effect.map(core.read(), (tally) => tally.count),
  tryWait: Effect.flatMap(core.report(), (report) => {
    const state = stateOf(report.tally, core.config)
    if (state === "waiting") return Effect.succeed(Result.fail(report.tally.count))
    return state === "released"
      ? Effect.succeed<Result.Result<void, number>>(Result.void)
      : Effect.fail(errorOf(core.config, report))
  })
})

/** A member that checks a count, applies a change and answers from the verdict. */
export const operation =
  <A, Refusal, E>(
    core: Core<unknown, E>,
    name: string,
    change: Change,
    answer: (verdict: Verdict) => Effect.Effect<A, Refusal>
  ): ((amount: number) => Effect.Effect<A, Refusal | E>) =>
  (amount) =>
    Effect.suspend(() => after(core.apply(change, checkCount(`${core.config.kind}.${name}`, amount)), answer))

export const noAnswer = (): Effect.Effect<void> => Effect.void

/** The count-down as an Effect. In process it is a single operation that allocates nothing. */
export const countDown = <E>(core: Core<unknown, E>): Effect.Effect<void, E> =>
  core.inProcess ? Effect.sync(core.makeCountDown()) : Effect.suspend(() => after(core.apply(subtract, 1), noAnswer))

/** A count past the maximum, where the primitive has no refusal for it. */
export const overflow = (core: Core<unknown, unknown>): RangeError =>
  new RangeError(`${core.config.title}: the count would pass Number.MAX_SAFE_INTEGER`)
