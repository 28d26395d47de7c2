/**
 * The results of a group's tasks in the order they came, each with its task's position.
 *
 * They are kept in chunks. One growing array is copied to fresh pages of memory, which was a quarter of a task's cost.
 */
const chunkSize = 1024

export class Successes<A> {
  size = 0
  /** Positions and results in turn. */
  #chunk: Array<number | A> = []
  readonly #chunks: Array<Array<number | A>> = [this.#chunk]

  add(position: number, value: A): void {
    const offset = 2 * (this.size % chunkSize)
    // A copy has the full size and the right kind of element from the start.
    if (offset === 0 && this.size > 0) this.#chunks.push((this.#chunk = this.#chunk.slice()))
    this.#chunk[offset] = position
    this.#chunk[offset + 1] = value
    this.size++
  }

  first(count: number): Array<A> {
    return Array.from({ length: count }, (_, index) => this.#at(index, 1) as A)
  }

  /** `tasks` counts those that did not succeed too. */
  inOrderAdded(tasks: number): Array<A> {
    const ordered: Array<A> = []
    ordered.length = tasks
    for (let index = 0; index < this.size; index++) ordered[this.#at(index, 0) as number] = this.#at(index, 1) as A
    // `filter` skips the holes.
    return tasks === this.size ? ordered : ordered.filter(() => true)
  }

  #at(index: number, part: 0 | 1): number | A {
    return this.#chunks[Math.floor(index / chunkSize)]![2 * (index % chunkSize) + part]!
  }
}
