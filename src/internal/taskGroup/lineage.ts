/**
 * Tells whether a fiber is inside a group: whether it is one of the group's tasks, or descends from one.
 *
 * A task's context has a `Link` to the task, and forks inherit the context. So a fiber stays inside after the task that
 * forked it has ended.
 */
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import type { Task } from "./task.ts"

/** Says that a fiber is inside the group of `lineage`, because the fiber is `task` or descends from `task`. */
interface Link {
  readonly lineage: Lineage
  readonly task: Task
  /** The links to other groups that the caller of `add` had under the same key. */
  readonly outer: Link | undefined
  /**
   * The highest `#serial` among the groups of this link and of its chain of `outer` links. A search for a group with a
   * higher serial can stop here.
   */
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
 * maker has, and would erase the task's link if it were under one of them. So a group takes a key that its maker lacks.
 * If the maker has all of `ownKeys`, the group uses `sharedKey`.
 */
const chooseKey = (maker: Context.Context<never>): LinkKey =>
  ownKeys.find((key) => Context.get(maker, key) === undefined) ?? sharedKey

/** What a caller of `add` hands down to its tasks. */
export interface Inheritance {
  readonly context: Context.Context<never>
  readonly clock: Clock.Clock
  readonly isFromOutside: boolean
  /** The `outer` of each task's link. */
  readonly otherGroups: Link | undefined
}

let nextSerial = 0

export class Lineage {
  /** Groups are numbered in the order they were made. */
  readonly #serial = nextSerial++
  readonly #key: LinkKey
  #isClosed = false
  /** A caller usually adds many tasks in a row, so the latest result of `inheritanceFrom` is kept. */
  #latest: Inheritance | undefined

  constructor(maker: Context.Context<never>) {
    this.#key = chooseKey(maker)
  }

  /** Whether a fiber with this context is inside the group. */
  includes(context: Context.Context<never>): boolean {
    return this.taskOf(context) !== undefined
  }

  /** The group's task that a fiber with this context is, or descends from. */
  taskOf(context: Context.Context<never>): Task | undefined {
    let link = Context.get(context, this.#key)
    while (link !== undefined && link.highestSerial >= this.#serial) {
      if (link.lineage === this) return link.task
      link = link.outer
    }
    return undefined
  }

  inheritanceFrom(context: Context.Context<never>): Inheritance {
    if (this.#latest?.context === context) return this.#latest
    const isFromOutside = !this.includes(context)
    const links = Context.get(context, this.#key)
    const otherGroups = this.#skipClosed(isFromOutside ? links : this.#withoutOwnLink(links))
    this.#latest = { context, clock: Context.get(context, Clock.Clock), isFromOutside, otherGroups }
    return this.#latest
  }

  /** The context that the task runs in: its caller's, with a link to the task. */
  contextFor(task: Task, { context, otherGroups }: Inheritance): Context.Context<never> {
    const highestSerial = Math.max(this.#serial, otherGroups?.highestSerial ?? 0)
    const link: Link = { lineage: this, task, outer: otherGroups, highestSerial }
    return Context.addUnsafe<never, never, Link>(context, this.#key.key, link)
  }

  /** Lets go of the latest caller's context, which can hold much: its scope, its services and its spans. */
  forgetLatestCaller(): void {
    this.#latest = undefined
  }

  /** New links skip a closed group. Otherwise work that moves from group to group would keep them all in memory. */
  close(): void {
    this.#isClosed = true
  }

  #skipClosed(links: Link | undefined): Link | undefined {
    let link = links
    while (link !== undefined && link.lineage.#isClosed) link = link.outer
    return link
  }

  /**
   * The chain `links` without the link to this group. A new task's link replaces the link to the task that added it.
   * Otherwise the chain would grow by one link each time that a task adds a task.
   */
  #withoutOwnLink(links: Link | undefined): Link | undefined {
    const inner: Array<Link> = []
    let link = links
    while (link !== undefined && link.lineage !== this) {
      inner.push(link)
      link = link.outer
    }
    // Other contexts share the links, so the links before the removed one are copied and not changed.
    return inner.reduceRight((outer: Link | undefined, kept) => ({ ...kept, outer }), link?.outer)
  }
}
