import { Effect } from "effect"
import { once } from "node:events"
import { type AddressInfo, createServer } from "node:net"
import { type Fault, faults, type ProxyConnection, relay } from "./proxyConnection.ts"
import type { Protocol } from "./wire.ts"

export type { Fault, ProxyConnection }

const urlOf = (protocol: Protocol, port: number) =>
  protocol === "redis" ? `redis://127.0.0.1:${port}` : `postgres://postgres@127.0.0.1:${port}/postgres`

const isScriptCall = (statement: string) => /^EVAL(SHA)? /.test(statement)

const everyConnection = (_connection: ProxyConnection) => true

/** A loopback proxy in front of a test's own Redis or PostgreSQL, which plays a bad network. */
export const startProxy = async (port: number, protocol: Protocol = "redis") => {
  const connections = new Set<ProxyConnection>()
  const traps = new Set<{ pattern: RegExp; fault: Fault; onSprung: () => void }>()
  const select = (test: (connection: ProxyConnection) => boolean) => Array.from(connections).filter(test)

  const proxy = {
    url: "",
    /** Where new connections go. */
    port,
    /** Milliseconds added to each round trip. */
    delay: 0,
    /** New connections are closed at once. */
    isDown: false,
    /** New connections are accepted, and are silent. */
    isSilent: false,
    refusesSubscribers: false,

    /** SQL statements or Redis commands that clients have sent, whether or not they arrived. */
    statements: 0,
    /** Sees each statement before the server does, and may return a `Fault` for its connection. */
    onStatement: undefined as ((statement: string, connection: ProxyConnection) => unknown) | undefined,
    /** Strikes the connection of the next statement that matches, and resolves when that statement is sent. */
    at: (pattern: RegExp, fault: Fault) => new Promise<void>((onSprung) => traps.add({ pattern, fault, onSprung })),

    /** The statements that are calls of a Redis script. */
    calls: 0,
    onCall: undefined as ((statement: string) => void) | undefined,
    /** The replies to this many further script calls are lost, each with its connection. */
    repliesToLose: 0,

    /** Connections that clients hold open. */
    get connections() {
      return select(({ isClosedByClient }) => !isClosedByClient).length
    },
    /** The most that `connections` has been. */
    peakConnections: 0,
    /** Connections ever accepted. */
    accepted: 0,

    cut: (test = everyConnection) => select(test).forEach(({ cut }) => cut()),
    goDown: () => {
      proxy.isDown = true
      proxy.cut()
    },
    /** Silences open connections. New ones work. */
    silence: (test = everyConnection) => select(test).forEach(({ silence }) => silence()),
    /** Silences open connections and new ones. */
    goSilent: () => {
      proxy.isSilent = true
      proxy.silence()
    },
    /** Ends every silence. What was held arrives late. */
    resume: () => {
      proxy.isSilent = false
      select(({ isSilent }) => isSilent).forEach(({ resume }) => resume())
    },
    /** As when a name in DNS moves: new connections go to `port`, and open ones stay where they are. */
    moveTo: (port: number) => {
      proxy.port = port
    },
    stop: () => {
      server.close()
      proxy.cut()
    }
  }

  const losingReply = new WeakSet<ProxyConnection>()
  const faultForCall = (statement: string, connection: ProxyConnection): Fault | undefined => {
    proxy.calls++
    proxy.onCall?.(statement)
    if (proxy.repliesToLose === 0 || losingReply.has(connection)) return undefined
    proxy.repliesToLose--
    losingReply.add(connection)
    return "dropAfter"
  }

  const springTrap = (statement: string) => {
    const trap = Array.from(traps).find(({ pattern }) => pattern.test(statement))
    if (trap === undefined) return undefined
    traps.delete(trap)
    trap.onSprung()
    return trap.fault
  }

  const faultFor = (statement: string, connection: ProxyConnection) => {
    proxy.statements++
    if (connection.isSubscriber && proxy.refusesSubscribers) return "dropBefore"
    const answer = proxy.onStatement?.(statement, connection)
    const chosen = faults.find((fault) => fault === answer)
    const forCall = isScriptCall(statement) ? faultForCall(statement, connection) : undefined
    return chosen ?? forCall ?? springTrap(statement)
  }

  // `allowHalfOpen` keeps Node from answering a client that closes a silent connection.
  const server = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    if (proxy.isDown) return void client.destroy()
    const onCut = (connection: ProxyConnection) => connections.delete(connection)
    const connection = relay(client, { protocol, port: proxy.port, delay: () => proxy.delay, faultFor, onCut })
    connections.add(connection)
    if (proxy.isSilent) connection.silence()
    proxy.accepted++
    proxy.peakConnections = Math.max(proxy.peakConnections, proxy.connections)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  proxy.url = urlOf(protocol, (server.address() as AddressInfo).port)
  return proxy
}

export type FaultProxy = Awaited<ReturnType<typeof startProxy>>

export const scopedProxy = (port: number, protocol?: Protocol) =>
  Effect.acquireRelease(
    Effect.promise(() => startProxy(port, protocol)),
    (proxy) => Effect.sync(proxy.stop)
  )
