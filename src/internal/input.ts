/** Checks on what callers pass. A failed check throws, which inside an Effect is a defect. */
import type { CountingOptions } from "../Primitive.ts"
import type { Config, Rules } from "./rules/tally.ts"
import { quote } from "./text.ts"

export const show = (value: unknown): string => (typeof value === "string" ? quote(value) : String(value))

export const checkCount = (operation: string, count: number): number => {
  if (Number.isSafeInteger(count) && count >= 0) return count + 0
  throw new RangeError(`${operation}: expected a whole number from 0 to Number.MAX_SAFE_INTEGER, got ${show(count)}`)
}

export const checkText = (option: string, text: string | undefined): string | undefined => {
  if (text === undefined || typeof text === "string") return text
  throw new TypeError(`${option} must be a string, got ${show(text)}`)
}

/** The first choice is the default. */
const checkChoice = <const Choice>(option: string, value: Choice | undefined, ...choices: Array<Choice>): Choice => {
  const choice = value ?? choices[0]!
  if (choices.includes(choice)) return choice
  throw new RangeError(`${option} must be one of ${choices.map(show).join(", ")}, got ${show(value)}`)
}

export interface AnyOptions extends CountingOptions {
  readonly onInterrupt?: Config["onInterrupt"] | undefined
}

export const configure = (rules: Rules, options: AnyOptions | undefined): Config => {
  const name = checkText("name", options?.name)
  return {
    kind: rules.kind,
    checkpoints: rules.checkpoints,
    counting: rules.counting,
    name,
    title: name === undefined ? rules.kind : `${rules.kind} ${quote(name)}`,
    onFailure: checkChoice("onFailure", options?.onFailure, "collect", "failFast", "ignore"),
    onInterrupt: checkChoice("onInterrupt", options?.onInterrupt, "withdraw", "break")
  }
}

/** An action would have to run on whichever thread or machine came last, and could die there. */
export const refuseAction = (operation: string, options: object | undefined): void => {
  if ((options as { readonly action?: unknown } | undefined)?.action === undefined) return
  throw new TypeError(`${operation}: an action needs fibers. Let the leader do that work between two waits.`)
}
