/**
 * Prints failures.
 *
 * Work often fails with the error of an earlier wait, which lists failures in turn. Printed whole, that grows
 * exponentially with the stages. So each such error knows its origin, the first failure that was not passed on, and a
 * long one is printed as that.
 */
import * as Cause from "effect/Cause"
import * as Formatter from "effect/Formatter"
import type { Failure } from "../Checkpoint.ts"
import { cut, cutToBytes, escape, quote } from "./text.ts"

const causeLimit = 8000
const nestedLimit = 2000
/** Failures are printed whole until they have taken this many characters, and by their first line after that. */
const wholeLimit = 30_000

export const remoteName = "RemoteFailure"

/** A failure that the library finds. Its own stack would only mislead. */
export const defect = (message: string): Cause.Cause<never> =>
  Cause.die(Object.assign(new Error(message), { stack: `Error: ${message}` }))

interface Origin {
  readonly label: string | undefined
  readonly text: string
}

const origins = new WeakMap<object, Origin>()

/** The error of a wait that this value is, or wraps. */
const waitErrorIn = (value: unknown, depth: number = 3): Error | undefined => {
  if (typeof value !== "object" || value === null) return undefined
  if (origins.has(value)) return value as Error
  if (depth === 0) return undefined
  const fields = Cause.isCause(value) ? [Cause.squash(value)] : [(value as Error).cause, ...Object.values(value)]
  return fields
    .slice(0, 20)
    .reduce<Error | undefined>((found, field) => found ?? waitErrorIn(field, depth - 1), undefined)
}

/** A getter on the user's error can throw, and the failure must be reported all the same. */
const attempt = <A>(run: () => A, otherwise: A): A => {
  try {
    return run()
  } catch {
    return otherwise
  }
}

const passedOn = (cause: Cause.Cause<unknown>): Error | undefined =>
  attempt(() => waitErrorIn(Cause.squash(cause)), undefined)

const printWhole = (cause: Cause.Cause<unknown>): string => {
  const error = Cause.squash(cause)
  const printed = Cause.pretty(cause)
  // `Cause.pretty` shows nothing of a tagged error that has fields and no message.
  if (!(error instanceof Error) || error.message !== "") return printed
  return `${cut(Formatter.formatJson(error), nestedLimit)}\n${printed}`
}

const printOrigin = (cause: Cause.Cause<unknown>, { label, text }: Origin): string => {
  const headlines = cause.reasons.map((reason) => cut(String(Cause.squash(Cause.fromReasons([reason]))), 300))
  const errors = headlines.map((headline) => headline.split("\n")[0]).join(" and ")
  return `${text}\npassed on from ${quote(label)} as ${errors}`
}

/** An error that was passed on is printed whole if its message is shorter than `nested`. */
export const printCause = (cause: Cause.Cause<unknown>, nested: number = nestedLimit): string =>
  attempt(() => {
    const inner = passedOn(cause)
    const isShort = inner === undefined || inner.message.length < nested
    return cut(isShort ? printWhole(cause) : printOrigin(cause, origins.get(inner)!), causeLimit)
  }, "The error could not be printed.")

/** A failure that has crossed threads or processes is text already, and starts with its origin. */
export const remoteMessage = (cause: Cause.Cause<unknown>): string | undefined => {
  const error = Cause.squash(cause) as Error | undefined
  return attempt(
    () => (cause.reasons.length === 1 && error?.name === remoteName ? error.message : undefined),
    undefined
  )
}

/** Notes the origin of a wait's error. */
export const recordOrigin = (error: Error, first: Failure | undefined): void => {
  if (first === undefined) return
  const { cause, label } = first
  const inner = passedOn(cause)
  origins.set(
    error,
    inner ? origins.get(inner)! : { label, text: cut(remoteMessage(cause) ?? printCause(cause), nestedLimit) }
  )
}

export const describeFailure = ({ cause, label }: Failure): string => {
  const hint = Cause.hasInterruptsOnly(cause)
    ? "interrupted. A fork ends with its caller, unless it has a scope.\n"
    : ""
  return cutToBytes(`\n  ${quote(label)}: ${(hint + printCause(cause)).split("\n").map(escape).join("\n    ")}`, 16_000)
}

export const describeFailures = (failures: ReadonlyArray<Failure>): string =>
  failures.reduce((text, failure) => {
    const whole = describeFailure(failure)
    return text + (text.length < wholeLimit ? whole : `\n${cut(whole.split("\n")[1]!, 200)}`)
  }, "")

/** For an error that lists failures. In its JSON, those that were passed on are text. */
export const recordFailures = (error: Error & { toJSON(): unknown }, failures: ReadonlyArray<Failure>): void => {
  recordOrigin(error, failures[0])
  const whole = error.toJSON.bind(error)
  const flat = (one: Failure): unknown => (passedOn(one.cause) ? { ...one, cause: printCause(one.cause, 0) } : one)
  Object.defineProperty(error, "toJSON", { value: () => ({ ...(whole() as object), failures: failures.map(flat) }) })
}
