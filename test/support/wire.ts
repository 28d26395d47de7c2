/** Reads the statements out of the bytes that a client sends to Redis or PostgreSQL. */

export type Protocol = "redis" | "postgres"

export interface Message {
  readonly bytes: Buffer
  /** The SQL, or the Redis command with spaces between its arguments, if this message runs one. */
  readonly statement?: string | undefined
}

/** Yields the first message in `bytes`, or nothing while it is incomplete. */
type Parser = (bytes: Buffer) => Message | undefined

const parseRedis: Parser = (bytes) => {
  let offset = 0
  /** Reads a line such as `*3` or `$7`. */
  const readLength = () => {
    const end = bytes.indexOf("\r\n", offset)
    if (end === -1) return undefined
    const length = Number(bytes.toString("latin1", offset + 1, end))
    offset = end + 2
    return length
  }
  const count = readLength()
  if (count === undefined) return undefined
  const words: Array<string> = []
  while (words.length < count) {
    const length = readLength()
    if (length === undefined || offset + length + 2 > bytes.length) return undefined
    words.push(bytes.toString("utf8", offset, offset + length))
    offset += length + 2
  }
  return { bytes: bytes.subarray(0, offset), statement: words.join(" ") }
}

const postgresParser = (): Parser => {
  const prepared = new Map<string, string>()
  const statementOf = (type: string, body: Buffer) => {
    const [first, second] = body.toString().split("\0", 2)
    if (type === "Q") return first
    if (type === "B") return prepared.get(second)
    if (type === "P") prepared.set(first, second)
    return undefined
  }
  return (bytes) => {
    if (bytes.length < 5) return undefined
    // The messages that open a connection have no type, so they start with the high byte of their length.
    const hasType = bytes[0] !== 0
    const length = hasType ? 1 + bytes.readInt32BE(1) : bytes.readInt32BE(0)
    if (bytes.length < length) return undefined
    const statement = hasType ? statementOf(bytes.toString("latin1", 0, 1), bytes.subarray(5, length)) : undefined
    return { bytes: bytes.subarray(0, length), statement }
  }
}

/** Makes the function that takes one connection's chunks in order, and yields the messages that each completes. */
export const messageReader = (protocol: Protocol) => {
  const parse = protocol === "redis" ? parseRedis : postgresParser()
  let unread: Buffer = Buffer.alloc(0)
  return (chunk: Buffer) => {
    unread = unread.length === 0 ? chunk : Buffer.concat([unread, chunk])
    const messages: Array<Message> = []
    for (let message = parse(unread); message !== undefined; message = parse(unread)) {
      messages.push(message)
      unread = unread.subarray(message.bytes.length)
    }
    return messages
  }
}
