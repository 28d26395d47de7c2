/** Checks on what callers pass. A failed check throws, which inside an Effect is a defect. */
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Formatter from "effect/Formatter"
import type * as Scope from "effect/Scope"
import type { Options } from "../Primitive.ts"
import type { Config, Policy, Rules } from "./rules/rules.ts"
import { cut, escape, quote } from "./text.ts"

/** How many characters of a bad value an error shows. */
const shownLength = 200

export const show = (value: unknown): string =>
  typeof value === "string" ? quote(value) : escape(cut(Formatter.format(value), shownLength))

export const checkCount = (operation: string, count: number): number => {
  // Adding 0 turns -0 into 0.
  if (Number.isSafeInteger(count) && count >= 0) return count + 0
  throw new RangeError(`${operation}: expected a whole number from 0 to Number.MAX_SAFE_INTEGER, got ${show(count)}`)
}

/** Yields `Infinity` for no limit, which is the default. */
export const checkLimit = (option: string, limit: number | "unbounded" | undefined, least: number): number => {
  if (limit === undefined || limit === "unbounded" || limit === Infinity) return Infinity
  if (Number.isSafeInteger(limit) && limit >= least) return limit
  throw new RangeError(`${option} must be a whole number from ${least}, or "unbounded", got ${show(limit)}`)
}

export const checkText = (option: string, text: string | undefined): string | undefined => {
  if (text === undefined || typeof text === "string") return text
  throw new TypeError(`${option} must be a string, got ${show(text)}`)
}

export const checkFlag = (option: string, flag: boolean | undefined): void => {
  if (flag === undefined || typeof flag === "boolean") return
  throw new TypeError(`${option} must be true or false, got ${show(flag)}`)
}

const units = /^(weeks|days|hours|minutes|(milli|micro|nano)?seconds)$/

/** Effect takes NaN and unknown units for zero, which would end a wait or a grace period at once. */
const isDuration = (input: Duration.Input): boolean => {
  if (typeof input === "number") return !Number.isNaN(input)
  if (Duration.fromInput(input)._tag === "None") return false
  if (typeof input !== "object" || Duration.isDuration(input)) return true
  // What is left is a pair of seconds and nanoseconds, or an object such as `{ minutes: 1 }`.
  const parts = Object.entries(input).filter(([, amount]) => amount !== undefined)
  const isPart = ([unit, amount]: [string, unknown]): boolean => {
    const hasKnownUnit = Array.isArray(input) || units.test(unit)
    return hasKnownUnit && typeof amount === "number" && !Number.isNaN(amount)
  }
  return parts.length > 0 && parts.every(isPart)
}

/** In milliseconds. A negative duration becomes zero. */
export const checkDuration = (option: string, input: Duration.Input): number => {
  if (isDuration(input)) return Math.max(0, Duration.toMillis(input))
  throw new RangeError(`${option} must be a duration, such as 500 or "5 seconds", got ${show(input)}`)
}

/**
 * A fiber that is given something other than an Effect dies without running finalizers, so its checkpoint would stay
 * open.
 */
export const checkEffect = <Work>(argument: string, work: Work): Work => {
  // `Effect.isEffect` uses the `in` operator, which would be a sixth of the cost of a `track`.
  if ((work as Partial<Effect.Effect<void>> | undefined)?.[Effect.TypeId] !== undefined) return work
  throw new TypeError(`${argument} must be an Effect, got ${show(work)}`)
}

export const checkFunction = (argument: string, value: unknown): void => {
  if (typeof value !== "function") throw new TypeError(`${argument} must be a function, got ${show(value)}`)
}

/** Effect has no `isScope`, so this goes by the shape. */
export const checkScope = (scope: Scope.Scope | undefined): void => {
  if (scope === undefined || (scope as Partial<Scope.Scope> | null)?.state?._tag !== undefined) return
  throw new TypeError(`scope must be a Scope, got ${show(scope)}`)
}

/** A number is accepted, since `Effect.forEach(effects, group.fork)` passes each effect's index as `options`. */
export const checkOptions = <A>(options: A): A => {
  if (options === undefined || typeof options === "object" || typeof options === "number") return options
  throw new TypeError(`options must be an object, got ${show(options)}`)
}

/** The first choice is the default. */
export const checkChoice = <const Choice>(
  option: string,
  value: Choice | undefined,
  ...choices: [Choice, ...Array<Choice>]
): Choice => {
  const choice = value ?? choices[0]
  if (choices.includes(choice)) return choice
  throw new RangeError(`${option} must be one of ${choices.map(show).join(", ")}, got ${show(value)}`)
}

export type AnyOptions = Options & { readonly [Option in keyof Policy]?: Policy[Option] | undefined }

export const configure = (rules: Rules, options: AnyOptions | undefined): Config => {
  const name = checkText("name", checkOptions(options)?.name)
  return {
    rules,
    name,
    title: name === undefined ? rules.kind : `${rules.kind} ${quote(name)}`,
    onFailure: checkChoice("onFailure", options?.onFailure, "collect", "failFast", "ignore"),
    onInterrupt: checkChoice("onInterrupt", options?.onInterrupt, "withdraw", "break"),
    onLeave: checkChoice("onLeave", options?.onLeave, "continue", "break"),
    whileDraining: checkChoice("whileDraining", options?.whileDraining, "accept", "refuse")
  }
}

/**
 * Throws if a barrier on threads or a store is given an `action`. The action would have to run on whichever thread or
 * machine arrived last, and could die with it.
 */
export const refuseAction = (operation: string, options: object | undefined): void => {
  if ((options as { readonly action?: unknown } | undefined)?.action === undefined) return
  throw new TypeError(`${operation}: an action needs fibers. Let the leader do that work between two waits.`)
}
