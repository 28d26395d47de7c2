import type { Work } from "./history.ts"

/**
 * A part of a running program that is interrupted as one. The program marks a region when it does something that
 * interrupts it, so an interruption in an unmarked one is the library's doing.
 */
export class Region {
  readonly parent: Region | undefined
  readonly forks: ReadonlyArray<Work>
  private readonly isFork: boolean
  isCut = false
  hasExpired = () => false

  constructor(parent?: Region, fork?: Work) {
    this.parent = parent
    this.isFork = fork !== undefined
    this.forks = [...(parent?.forks ?? []), ...(fork ? [fork] : [])]
  }

  get isDisturbed(): boolean {
    return this.isCut || this.hasExpired() || (this.parent?.isDisturbed ?? false)
  }

  /** An interruption that came as a result, from a `Deferred` or a join, travels up as a failure does. */
  cutUpwards() {
    if (this.parent === undefined) return
    this.isCut = true
    if (!this.isFork) this.parent.cutUpwards()
  }
}
