/** Prints a program much as a user would have written it, and what it did. */
import { Cause, Exit } from "effect"
import type { History } from "./history.ts"
import type { Action, Program, Step, Wrapper } from "./program.ts"

export const describeExit = (exit: Exit.Exit<unknown, unknown>) =>
  Exit.isSuccess(exit)
    ? "success"
    : exit.cause.reasons
        .map((reason: any) => {
          const error = reason.error ?? reason.defect
          return Cause.isInterruptReason(reason) ? "interrupted" : (error._tag ?? error.message ?? error)
        })
        .join(" and ")

const printAction = (action: Action): string => {
  if ("steps" in action) return `${action.is}(${action.steps.map(printStep).join(", ")})`
  if ("handle" in action) return `h${action.handle}.${action.is}${"millis" in action ? `(${action.millis})` : ""}`
  if ("deferred" in action) return `await(d${action.deferred})`
  if ("back" in action) return `${action.is}(forks.at(${-1 - action.back}))`
  return `${action.is}(${"turns" in action ? action.turns : action.millis})`
}

const printWrapper = (inner: string, wrapper: Wrapper) => {
  if (wrapper.is === "work") {
    return `h${wrapper.handle}.${wrapper.via}${wrapper.taking ? `[${wrapper.taking}]` : ""}(${inner})`
  }
  if (wrapper.is === "into") return `into(${inner}, d${wrapper.deferred})`
  if (wrapper.is === "race") return `race(${inner}, sleep(${wrapper.millis}))`
  if (wrapper.is === "finalizer") return `ensuring(${inner}, ${wrapper.dies ? "dieAfter" : "sleep"}(${wrapper.millis}))`
  return `${wrapper.is}(${inner}${"millis" in wrapper ? `, ${wrapper.millis}` : ""})`
}

const printStep = ({ action, around }: Step) => around.reduceRight(printWrapper, printAction(action))

const section = (title: string, lines: ReadonlyArray<string>) => [title, ...lines.map((line) => `  ${line}`)].join("\n")

export const printFailure = (program: Program, history: History, broken: ReadonlyArray<string>) =>
  [
    section("Broken:", broken),
    section(
      `Program (size ${program.size}, ${program.onFailure}, pace ${program.pace}):`,
      program.steps.map(printStep)
    ),
    section(
      "History:",
      history.events.map((event, index) => `${index + 1}. ${event}`)
    )
  ].join("\n")
