/**
 * Lets a process notice that the store has lost a change which it had acknowledged, as a failover can.
 *
 * Every request tells the store what has been `Seen`, and the store answers `"lost"` if it lacks any of that:
 * - The highest version that any session of the process has seen. Other processes' writes can bring a store's version
 *   back up to that, so this check alone can miss a loss.
 * - The session's own latest write. Only that session can present the write, so the session goes on polling for a
 *   while.
 */
import * as Effect from "effect/Effect"
import { cancelled, notHalted } from "../rules/tally.ts"
import type { Client } from "./client.ts"
import { History } from "./history.ts"
import { nothingSeen, type Results, type Seen, type StoreTally } from "./protocol.ts"
import { endedWithoutChanges } from "./storeErrors.ts"
import { anyInstance, type Target } from "./target.ts"

/** The store remembers a request for `memoryMillis`. A session relies on only this part, as clocks can drift. */
const reliedShare = 0.9

/** A request that got its reply. */
export interface Answered {
  readonly sequence: number
  readonly sentAt: number
  readonly hasWritten: boolean
}

/** The session's latest write. */
interface Write extends Seen {
  readonly sentAt: number
}

/** With work left, a failure or a cancel in the tally, the loss of a write could let a wait succeed that must not. */
const holdsWaitsBack = ({ count, failed, halt }: StoreTally): boolean => count > 0 || failed > 0 || halt === cancelled

export class LossCheck {
  readonly #client: Client
  #target: Target
  #history = new History()
  #write: Write = { ...nothingSeen, sentAt: -Infinity }
  /** Whether the session need not stay active to check `#write`. */
  #isDone = true
  /** Whether another session of the process had made a later write when the request under way was sent. */
  #isCheckingAfterLaterWrite = false

  constructor(client: Client, target: Target) {
    this.#client = client
    this.#target = target
    if (target.instance !== anyInstance) this.bindTo(target)
  }

  /** Joins the process's history of the target's instance, and brings in what this session has seen so far. */
  bindTo(target: Target): void {
    this.#target = target
    if (!target.role.keepsStateAlive || this.#client.isInProcess) return
    const own = this.#history
    this.#history = this.#client.histories.of(target.instance)
    this.#history.include(own)
  }

  /** A request that is for whatever has the name, or an operator's, presents nothing and so never reports a loss. */
  get seen(): Seen {
    if (this.#target.instance === anyInstance || !this.#target.role.keepsStateAlive) return nothingSeen
    const { rememberedUntil, sequence } = this.#write
    return { version: this.#history.version, sequence, rememberedUntil }
  }

  onRequest(): void {
    this.#isCheckingAfterLaterWrite = this.#history.writtenVersion > this.#write.version
  }

  get hasEndedWithoutChanges(): boolean {
    return this.#history.hasEndedWithoutChanges
  }

  record(reply: Results, answered: Answered): void {
    const history = this.#history
    history.version = Math.max(history.version, reply.version)
    if (answered.hasWritten) this.#recordWrite(reply, answered)
    // The store still had this session's write after it had taken a later write of this process. A failover loses only
    // the latest changes, so it cannot lose this write and keep the later write. The later write's session checks both.
    else if (this.#isCheckingAfterLaterWrite) this.#isDone = true

    if (reply.hasLostWrites && !history.hasSeenEnd) this.#reportFinalLoss()
    const { count, halt } = reply.tally
    // A batch can be empty and still open.
    if (halt !== notHalted || (count === 0 && this.#target.role.expects === "primitive")) history.hasSeenEnd = true
  }

  #recordWrite({ now, tally, version }: Results, { sentAt, sequence }: Answered): void {
    // The reply can be to a later copy of the request, so the store's memory is counted from when the first was sent.
    const sentAtByStore = now - (performance.now() - sentAt)
    const rememberedUntil = Math.floor(sentAtByStore + reliedShare * this.#client.memoryMillis)
    this.#write = { version, sequence, rememberedUntil, sentAt }
    const { staysToCheck } = this.#target.role
    this.#isDone = staysToCheck === "never" || (staysToCheck === "if waits depend on it" && !holdsWaitsBack(tally))
    if (!this.#isDone) this.#history.writtenVersion = Math.max(this.#history.writtenVersion, version)
  }

  /** The outcome in the store is final, so the loss can only be logged, and fail this process's own waits. */
  #reportFinalLoss(): void {
    this.#history.hasEndedWithoutChanges = true
    this.#client.link.runFork(Effect.logWarning(endedWithoutChanges(this.#target.title).message))
  }

  /** The state is gone, so there is nothing left to check. */
  stop(): void {
    this.#write = { ...this.#write, sentAt: -Infinity }
  }

  /** Whether `#write` is still worth checking. The store remembers it for `memoryMillis`, so half leaves a margin. */
  #isRecent(now: number): boolean {
    return now - this.#write.sentAt < this.#client.memoryMillis / 2
  }

  /** Whether the session must stay active for this check alone. */
  needsSession(now: number): boolean {
    return !this.#isDone && this.#isRecent(now)
  }

  /** The time between two checks. It grows as half the write's age, since an old write is seldom lost. */
  intervalMillis(now: number): number {
    if (!this.#isRecent(now)) return Infinity
    return Math.max(this.#client.pollMillis, (now - this.#write.sentAt) / 2)
  }
}
