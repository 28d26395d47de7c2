/** User programs as plain data, and their generator. */
import * as fc from "fast-check"

/** The consumer of a `hastyHandOff` forks the work and returns without awaiting it. */
export type Via =
  "fork" | "forkNow" | "forkInScope" | "background" | "track" | "checkpoint" | "use" | "handOff" | "hastyHandOff"

/** What is around the call of `checkpoint()`. In a stream, the work is the stream's one element. */
export type Taking = "directly" | "retry" | "timeout" | "provide" | "withSpan" | "fn" | "stream" | "bufferedStream"

/** What people put around an effect. A step has a list of these, so that shrinking can take out any one. */
export type Wrapper =
  | { readonly is: "work"; readonly via: Via; readonly handle: number; readonly taking?: Taking }
  | { readonly is: "timeout" | "timeoutOption" | "race"; readonly millis: number }
  | { readonly is: "finalizer"; readonly millis: number; readonly dies: boolean }
  | { readonly is: "into"; readonly deferred: number }
  | { readonly is: "retry" | "ignore" }

export type Action =
  | { readonly is: "sleep" | "failAfter" | "dieAfter"; readonly millis: number }
  | { readonly is: "yield"; readonly turns: number }
  | { readonly is: "await"; readonly deferred: number }
  /** `back` counts from the latest fork. */
  | { readonly is: "join" | "interrupt"; readonly back: number }
  | { readonly is: "wait" | "cancel" | "reset"; readonly handle: number }
  /** `letGo` gives up the creator's hold, where there is one. */
  | { readonly is: "waitFor" | "letGo"; readonly handle: number; readonly millis: number }
  | { readonly is: "sequence" | "concurrently"; readonly steps: ReadonlyArray<Step> }

export interface Step {
  /** Outermost first. */
  readonly around: ReadonlyArray<Wrapper>
  readonly action: Action
}

export interface Program {
  readonly size: number
  readonly onFailure: "collect" | "failFast" | "ignore"
  /** The turns between two timers. With few, a timer fires while replies and wake-ups are still on their way. */
  readonly pace: "unhurried" | number
  /** The main fiber runs these in turn, whether or not they fail. */
  readonly steps: ReadonlyArray<Step>
}

export const deferredCount = 2

/** Shrinks towards the first choice. */
const weighted = <A>(...choices: Array<[number, fc.Arbitrary<A>]>) =>
  fc.oneof({ withCrossShrink: true }, ...choices.map(([weight, arbitrary]) => ({ weight, arbitrary })))

const node = <A>(names: Array<string>, fields = {}) =>
  fc.record({ is: fc.constantFrom(...names), ...fields }, { noNullPrototype: true }) as fc.Arbitrary<A>

// Few values, so that things often happen at the same moment.
const millis = fc.constantFrom(0, 1, 1, 2, 3, 5, 8)
const limit = fc.constantFrom(50, 50, 0, 1, 2, 3, 5)
const handle = fc.constantFrom(0, 0, 0, 1)
const deferred = fc.constantFrom(0, 0, 0, 1)
const back = fc.nat(2)

const work = (...vias: Array<Via>) => node<Wrapper>(["work"], { via: fc.constantFrom(...vias), handle })
const started = work("fork", "fork", "fork", "forkNow", "forkInScope", "background", "handOff", "hastyHandOff")
const takings: Array<Taking> = ["directly", "retry", "timeout", "provide", "withSpan", "fn", "stream", "bufferedStream"]
const scoped = node<Wrapper>(["work"], {
  via: fc.constantFrom("checkpoint", "checkpoint", "use"),
  handle,
  taking: fc.constantFrom(...takings)
})
const inline = weighted([2, work("track")], [3, scoped])
const limited = node<Wrapper>(["timeout", "timeoutOption", "race"], { millis: limit })
const recovered = node<Wrapper>(["retry", "ignore"])
const finalizer = node<Wrapper>(["finalizer"], { millis, dies: fc.constantFrom(false, false, true) })
const into = node<Wrapper>(["into"], { deferred })
const wrapper = weighted([4, inline], [2, started], [3, limited], [3, finalizer], [2, into], [1, recovered])

const waiting = weighted<Action>([4, node(["wait"], { handle })], [1, node(["waitFor"], { handle, millis: limit })])

const upTo = <A>(maxLength: number, item: fc.Arbitrary<A>) => fc.array(item, { maxLength, size: "max" })
const stepOf = (around: fc.Arbitrary<Array<Wrapper>>, action: fc.Arbitrary<Action>): fc.Arbitrary<Step> =>
  fc.record({ around, action }, { noNullPrototype: true })

/** `innerWaits` weighs waits inside work, which are a barrier's purpose and elsewhere mostly stuck. */
const actionOf = (depth: number, innerWaits: number): fc.Arbitrary<Action> =>
  weighted<Action>(
    [14, node(["sleep"], { millis })],
    [8, node(["failAfter", "failAfter", "dieAfter"], { millis })],
    [2, node(["yield"], { turns: fc.nat(3) })],
    [4, node(["await"], { deferred })],
    [2, node(["join"], { back })],
    [innerWaits, waiting],
    [
      depth > 0 ? 5 : 0,
      depth > 0
        ? node(["sequence", "sequence", "concurrently"], {
            steps: upTo(3, stepOf(upTo(3, wrapper), actionOf(depth - 1, innerWaits)))
          })
        : waiting
    ]
  )

export const programs = (policies: ReadonlyArray<Program["onFailure"]>, innerWaits = 1): fc.Arbitrary<Program> => {
  const action = actionOf(2, innerWaits)
  const startedWork = fc.tuple(started, upTo(4, wrapper)).map(([first, rest]) => [first, ...rest])
  const control = weighted<Action>(
    [2, node(["letGo"], { handle, millis: limit })],
    [1, node(["interrupt"], { back })],
    [1, node(["cancel", "reset"], { handle })]
  )
  const step = weighted(
    [2, stepOf(upTo(3, wrapper), action)],
    [10, stepOf(startedWork, action)],
    [5, stepOf(upTo(2, weighted([2, limited], [1, recovered])), waiting)],
    [1, stepOf(fc.constant([]), control)]
  )
  return fc.record({
    size: fc.integer({ min: 1, max: 4 }),
    onFailure: fc.constantFrom(...policies),
    pace: fc.constantFrom<Program["pace"]>("unhurried", "unhurried", 1, 3),
    steps: upTo(12, step)
  })
}
