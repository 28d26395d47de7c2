export interface Linked<Node> {
  previous: Node | undefined
  next: Node | undefined
}

/** A list whose nodes carry their own links, so adding and removing take constant time and allocate nothing. */
export class List<Node extends Linked<Node>> {
  first: Node | undefined
  last: Node | undefined

  append(node: Node): void {
    node.previous = this.last
    if (this.last === undefined) this.first = node
    else this.last.next = node
    this.last = node
  }

  /** Does nothing for a node that was already removed. */
  remove(node: Node): void {
    const { next, previous } = node
    if (previous === undefined && this.first !== node) return
    if (previous === undefined) this.first = next
    else previous.next = next
    if (next === undefined) this.last = previous
    else next.previous = previous
    node.previous = undefined
    node.next = undefined
  }

  /** The first `limit` nodes that pass `test`, in a new array, so the caller is free to change the list. */
  select(test: (node: Node) => boolean, limit: number = Infinity): Array<Node> {
    const nodes: Array<Node> = []
    for (let node = this.first; node !== undefined && nodes.length < limit; node = node.next) {
      if (test(node)) nodes.push(node)
    }
    return nodes
  }
}
