/**
 * Which groups a fiber is inside: those that it, or a fiber that it comes from, is a task of.
 *
 * Unlike a checkpoint's nesting, this names no task. So all the tasks of one caller share a context, and the answer
 * does not depend on whether an ancestor has ended yet.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"

interface Link {
  readonly lineage: Lineage
  readonly outer: Link | undefined
  /** The highest serial number from here outwards, so that groups nest to any depth at a constant cost. */
  readonly newest: number
}

type Key = Context.Reference<Link | undefined>

/**
 * A group takes the first key that its maker's context lacks. So a task that is given a context from outside, as with
 * `Effect.provide`, stays inside. Deeper groups share the last. The keys are this copy of the package's own.
 */
const keys: ReadonlyArray<Key> = /* @__PURE__ */ Array.from({ length: 8 }, () =>
  Context.Reference<Link | undefined>(`effect-barriers/Lineage/${Math.random()}`, { defaultValue: () => undefined })
)

/** What a caller of `add` hands down to its tasks. */
export interface Heritage {
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly isOutsider: boolean
}

let groups = 0

export class Lineage {
  readonly #serial = groups++
  readonly #key: Key
  #isClosed = false
  #latestCaller: Context.Context<never> | undefined
  #latest: Heritage | undefined

  constructor(maker: Context.Context<never>) {
    this.#key = keys.find((key) => Context.get(maker, key) === undefined) ?? keys.at(-1)!
  }

  includes(context: Context.Context<never>): boolean {
    for (let link = Context.get(context, this.#key); link && link.newest >= this.#serial; link = link.outer) {
      if (link.lineage === this) return true
    }
    return false
  }

  heritageOf(caller: Context.Context<never>): Heritage {
    if (caller !== this.#latestCaller) {
      const isOutsider = !this.includes(caller)
      const context = isOutsider ? this.#enter(caller) : caller
      this.#latestCaller = caller
      this.#latest = { context, clock: Context.get(caller, Clock.Clock), isOutsider }
    }
    return this.#latest!
  }

  /** Work that lives on must not keep every group before it. */
  close(): void {
    this.#isClosed = true
    this.#latestCaller = this.#latest = undefined
  }

  #enter(caller: Context.Context<never>): Context.Context<never> {
    let outer = Context.get(caller, this.#key)
    while (outer !== undefined && outer.lineage.#isClosed) outer = outer.outer
    return Context.add(caller, this.#key, { lineage: this, outer, newest: Math.max(this.#serial, outer?.newest ?? 0) })
  }
}
