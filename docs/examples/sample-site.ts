// A site on loopback for the link checker: 100 slow pages in a tree, and three links that are broken.
import { Effect, type Scope } from "effect"
import { once } from "node:events"
import { createServer, type RequestListener } from "node:http"
import type { AddressInfo } from "node:net"

const pages = 100
const brokenLinks: Record<number, string> = { 7: "/missing", 40: "/crash", 90: "/hang-up" }

const answer: RequestListener = ({ url = "" }, response) => {
  if (url === "/hang-up") return response.destroy()
  if (!/^\/\d+$/.test(url)) return response.writeHead(url === "/crash" ? 500 : 404).end()
  const page = Number(url.slice(1))
  const children = [1, 2, 3].map((child) => 3 * page + child).filter((child) => child < pages)
  const links = [...children, brokenLinks[page] ?? "/0"].map((link) => `<a href="${link}">a link</a>`)
  return setTimeout(() => response.writeHead(200, { "content-type": "text/html" }).end(links.join("\n")), 50)
}

/** Serves until the scope closes, and yields the first page's address. */
export const sampleSite: Effect.Effect<URL, never, Scope.Scope> = Effect.gen(function* () {
  const server = yield* Effect.acquireRelease(
    Effect.sync(() => createServer(answer).listen(0, "127.0.0.1")),
    (server) => Effect.sync(() => server.close().closeAllConnections())
  )
  yield* Effect.promise(() => once(server, "listening"))
  return new URL(`http://127.0.0.1:${(server.address() as AddressInfo).port}/0`)
})
