import { connect, type Socket } from "node:net"
import { messageReader, type Protocol } from "./wire.ts"

/** "Before" keeps the statement from the server. "After" lets the server run it, and keeps the reply from the client. */
export const faults = ["dropBefore", "dropAfter", "silenceBefore", "silenceAfter"] as const
export type Fault = (typeof faults)[number]

/** One direction of a connection. What is sent arrives in order, after the delay, and not while the lane is held. */
const makeLane = (delay: () => number) => {
  const queue: Array<{ due: number; deliver: () => void }> = []
  let isHeld = false
  let timer: NodeJS.Timeout | undefined
  const flush = () => {
    clearTimeout(timer)
    while (!isHeld && queue.length > 0 && queue[0].due <= performance.now()) queue.shift()?.deliver()
    if (!isHeld && queue.length > 0) timer = setTimeout(flush, Math.max(1, queue[0].due - performance.now()))
  }
  return {
    send: (deliver: () => void) => {
      queue.push({ due: performance.now() + delay(), deliver })
      flush()
    },
    hold: () => {
      isHeld = true
    },
    release: () => {
      isHeld = false
      flush()
    }
  }
}

export interface ProxyConnection {
  /** The port of the server that it leads to. */
  readonly port: number
  /** Whether it has sent Redis's `SUBSCRIBE` or PostgreSQL's `LISTEN`, and no `UNLISTEN` since. */
  isSubscriber: boolean
  isSilent: boolean
  /** Whether the client has had nothing since its latest statement. */
  isAwaitingReply: boolean
  /** Behind a silent connection, the server's end stays open after the client has closed its own. */
  isClosedByClient: boolean
  /** Closes both ends. What was on its way is lost. */
  readonly cut: () => void
  /** Nothing passes in either direction, not even the closing of one end. */
  readonly silence: () => void
  /** Ends the silence. What was held arrives late. */
  readonly resume: () => void
}

interface Options {
  readonly protocol: Protocol
  readonly port: number
  /** Milliseconds for a round trip. */
  readonly delay: () => number
  readonly faultFor: (statement: string, connection: ProxyConnection) => Fault | undefined
  readonly onCut: (connection: ProxyConnection) => void
}

export const relay = (client: Socket, { delay, faultFor, onCut, port, protocol }: Options) => {
  const server = connect({ port, host: "127.0.0.1", noDelay: true })
  const toServer = makeLane(() => delay() / 2)
  const toClient = makeLane(() => delay() / 2)
  const read = messageReader(protocol)
  let atNextReply: (() => void) | undefined

  const connection: ProxyConnection = {
    port,
    isSubscriber: false,
    isSilent: false,
    isAwaitingReply: false,
    isClosedByClient: false,
    cut: () => {
      onCut(connection)
      toServer.hold()
      toClient.hold()
      client.destroy()
      server.destroy()
    },
    silence: () => {
      connection.isSilent = true
      toServer.hold()
      toClient.hold()
    },
    resume: () => {
      connection.isSilent = false
      toServer.release()
      toClient.release()
    }
  }

  const apply = (fault: Fault) => {
    const strike = fault.startsWith("drop") ? connection.cut : connection.silence
    if (fault.endsWith("Before")) return strike()
    toServer.send(() => {
      atNextReply = strike
    })
  }

  client.on("data", (chunk: Buffer) => {
    const messages = read(chunk)
    for (const { statement } of messages) {
      if (statement === undefined || client.destroyed) continue
      connection.isAwaitingReply = true
      if (/^(subscribe|listen) /i.test(statement)) connection.isSubscriber = true
      if (/^unlisten /i.test(statement)) connection.isSubscriber = false
      const fault = faultFor(statement, connection)
      if (fault !== undefined) apply(fault)
    }
    toServer.send(() => server.write(Buffer.concat(messages.map(({ bytes }) => bytes))))
  })
  server.on("data", (chunk) => {
    atNextReply?.()
    atNextReply = undefined
    toClient.send(() => {
      connection.isAwaitingReply = false
      client.write(chunk)
    })
  })

  const onClientClosed = () => {
    connection.isClosedByClient = true
    toServer.send(() => server.end())
  }
  // An error is followed by "close".
  for (const socket of [client, server]) socket.on("error", () => {})
  client.on("end", onClientClosed).on("close", onClientClosed)
  server.on("close", () =>
    toClient.send(() => {
      onCut(connection)
      client.destroySoon()
    })
  )
  return connection
}
