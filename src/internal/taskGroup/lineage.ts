/**
 * Tells whether a fiber is inside a group: whether it is one of the group's tasks, or descends from one.
 *
 * A task's context has a `Link` to its group, and forks inherit the context. A link names the group and not the task.
 * So all the tasks of one caller share a context, and a fiber stays inside after the task that forked it has ended.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"

/** One group that a fiber is inside. */
interface Link {
  readonly lineage: Lineage
  /** The link that the caller of `add` had under the same key. */
  readonly outer: Link | undefined
  /** The highest serial number in this link and those outside it. A search for a newer group can stop here. */
  readonly highestSerial: number
}

type LinkKey = Context.Reference<Link | undefined>

/** The name is random because another copy of this package may keep something else under its keys. */
const makeKey = (): LinkKey =>
  Context.Reference<Link | undefined>(`effect-barriers/Lineage/${Math.random()}`, { defaultValue: () => undefined })

const ownKeys: ReadonlyArray<LinkKey> = /* @__PURE__ */ Array.from({ length: 7 }, makeKey)
const sharedKey: LinkKey = /* @__PURE__ */ makeKey()

/**
 * A task may be given the context of its group's maker, as with `Effect.provide`. That overwrites every key that the
 * maker has, so a group takes a key that its maker lacks. Groups nested deeper than `ownKeys` allows share one.
 */
const chooseKey = (maker: Context.Context<never>): LinkKey =>
  ownKeys.find((key) => Context.get(maker, key) === undefined) ?? sharedKey

/** What a caller of `add` hands down to its tasks. */
export interface Inheritance {
  /** The caller's services, with a link to the group. */
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly isFromOutside: boolean
}

let nextSerial = 0

export class Lineage {
  /** Groups are numbered in the order they were made. */
  readonly #serial = nextSerial++
  readonly #key: LinkKey
  #isClosed = false
  /** A caller usually adds many tasks in a row, so the latest result of `inheritanceFrom` is kept. */
  #latest: { readonly caller: Context.Context<never>; readonly inheritance: Inheritance } | undefined

  constructor(maker: Context.Context<never>) {
    this.#key = chooseKey(maker)
  }

  /** Whether a fiber with this context is inside the group. */
  includes(context: Context.Context<never>): boolean {
    let link = Context.get(context, this.#key)
    while (link !== undefined && link.highestSerial >= this.#serial) {
      if (link.lineage === this) return true
      link = link.outer
    }
    return false
  }

  inheritanceFrom(caller: Context.Context<never>): Inheritance {
    if (this.#latest?.caller === caller) return this.#latest.inheritance
    const isFromOutside = !this.includes(caller)
    const context = isFromOutside ? this.#withLink(caller) : caller
    const inheritance = { context, clock: Context.get(caller, Clock.Clock), isFromOutside }
    this.#latest = { caller, inheritance }
    return inheritance
  }

  /** New links skip a closed group. Otherwise work that moves from group to group would keep them all in memory. */
  close(): void {
    this.#isClosed = true
    this.#latest = undefined
  }

  #withLink(caller: Context.Context<never>): Context.Context<never> {
    let outer = Context.get(caller, this.#key)
    while (outer !== undefined && outer.lineage.#isClosed) outer = outer.outer
    const highestSerial = Math.max(this.#serial, outer?.highestSerial ?? 0)
    return Context.add(caller, this.#key, { lineage: this, outer, highestSerial })
  }
}
