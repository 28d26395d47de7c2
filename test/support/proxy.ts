import { Effect } from "effect"
import { once } from "node:events"
import { type AddressInfo, connect, createServer } from "node:net"

/** A loopback proxy in front of a test's own Redis, which can lose replies and cut connections. */
export const startProxy = async (port: number) => {
  const connections = new Set<{ cut: () => void; isSubscriber: boolean }>()
  const proxy = {
    /** Where new connections go. */
    port,
    /** Script calls seen. */
    calls: 0,
    /** The replies to this many further script calls are lost, each with its connection. */
    repliesToLose: 0,
    onCall: undefined as ((text: string) => void) | undefined,
    isDown: false,
    refusesSubscribers: false,
    url: "",
    get connections() {
      return connections.size
    },
    cut: (test = (_connection) => true) =>
      Array.from(connections)
        .filter(test)
        .forEach(({ cut }) => cut()),
    goDown: () => {
      proxy.isDown = true
      proxy.cut()
    },
    stop: () => {
      server.close()
      proxy.cut()
    }
  }
  const server = createServer({ noDelay: true }, (client) => {
    if (proxy.isDown) return void client.destroy()
    const redis = connect({ port: proxy.port, host: "127.0.0.1", noDelay: true })
    const connection = {
      isSubscriber: false,
      cut: () => {
        connections.delete(connection)
        client.destroy()
        redis.destroy()
      }
    }
    connections.add(connection)
    let losesReply = false
    client.on("data", (chunk) => {
      const text = chunk.toString("latin1")
      const calls = text.match(/\r\nEVAL(SHA)?\r\n/g)?.length ?? 0
      proxy.calls += calls
      if (calls > 0) proxy.onCall?.(text)
      connection.isSubscriber ||= /\r\nsubscribe\r\n/i.test(text)
      if (connection.isSubscriber && proxy.refusesSubscribers) return connection.cut()
      if (calls > 0 && proxy.repliesToLose > 0) losesReply = proxy.repliesToLose-- > 0
      redis.write(chunk)
    })
    redis.on("data", (chunk) => (losesReply ? connection.cut() : client.write(chunk)))
    for (const socket of [client, redis]) socket.on("error", connection.cut).on("close", connection.cut)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  proxy.url = `redis://127.0.0.1:${(server.address() as AddressInfo).port}`
  return proxy
}

export const scopedProxy = (port: number) =>
  Effect.acquireRelease(
    Effect.promise(() => startProxy(port)),
    (proxy) => Effect.sync(proxy.stop)
  )
