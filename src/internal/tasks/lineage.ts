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

/** The key is this copy's own, since another copy of the package may keep something else under it. */
const Inside: Context.Reference<Link | undefined> = /* @__PURE__ */ Context.Reference<Link | undefined>(
  `effect-barriers/Lineage/${Math.random()}`,
  { defaultValue: () => undefined }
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
  #isClosed = false
  #latestCaller: Context.Context<never> | undefined
  #latest: Heritage | undefined

  includes(context: Context.Context<never>): boolean {
    for (let link = Context.get(context, Inside); link && link.newest >= this.#serial; link = link.outer) {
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
    let outer = Context.get(caller, Inside)
    while (outer !== undefined && outer.lineage.#isClosed) outer = outer.outer
    return Context.add(caller, Inside, { lineage: this, outer, newest: Math.max(this.#serial, outer?.newest ?? 0) })
  }
}
