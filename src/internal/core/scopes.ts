/** What a `Scope` can tell about the fibers that run in it. */
import * as Context from "effect/Context"
import * as Scope from "effect/Scope"
import type { AnyFiber } from "./currentFiber.ts"

/**
 * The scope in a context, then those that it was forked from. `Effect.scoped` makes a scope with no parent, so it hides
 * the scopes around it.
 */
export const scopesOf = (context: Context.Context<never>): Array<Scope.Scope> => {
  const scopes: Array<Scope.Scope> = []
  let scope = Context.getOrUndefined(context, Scope.Scope)
  while (scope !== undefined) {
    scopes.push(scope)
    scope = scope.parent
  }
  return scopes
}

/**
 * Whether closing the scope will interrupt the fiber and await it. `Effect.forkIn` adds a finalizer for that, with the
 * fiber as its key. A scope keeps one finalizer's key in `finalizerKey`, or several in `finalizers`.
 */
export const isForkedInto = ({ state }: Scope.Scope, fiber: AnyFiber): boolean =>
  state._tag === "Open" && (state.finalizerKey === fiber || state.finalizers?.has(fiber) === true)
