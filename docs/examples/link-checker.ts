// Finds a site's broken links, eight requests at a time. Run: npm run example:links [url]
//
// Each page is a task, which adds a task for each new link that it finds. Links to other sites are left alone. With no
// URL, it checks a small site of its own.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Cause, Console, Data, Effect, Fiber, Result } from "effect"
import { type Cancelled, TaskGroup } from "effect-barriers"
import { FetchHttpClient, HttpClient } from "effect/http"
import { showProgress } from "./progress.ts"
import { sampleSite } from "./sample-site.ts"

class BadStatus extends Data.TaggedError("BadStatus")<{ readonly status: number }> {}
class NoAnswer extends Data.TaggedError("NoAnswer")<{ readonly why: string }> {}
type LinkError = BadStatus | NoAnswer

/** A pattern keeps the example short. Use an HTML parser for pages that you do not control. */
const linksIn = (html: string, base: string): Array<URL> => {
  const links = html.match(/(?<=\s(?:href|src)=["'])[^"'#]+/g) ?? []
  return links.flatMap((link) => URL.parse(link.replaceAll("&amp;", "&"), base) ?? [])
}

const fetchLinks = (url: string): Effect.Effect<Array<URL>, LinkError, HttpClient.HttpClient> =>
  Effect.gen(function* () {
    const client = yield* HttpClient.HttpClient
    // The request ends with the scope, even if its body is never read.
    const response = yield* HttpClient.withScope(client).get(url)
    if (response.status >= 400) return yield* new BadStatus({ status: response.status })
    const isPage = response.headers["content-type"]?.startsWith("text/html")
    return isPage ? linksIn(yield* response.text, response.url) : []
  }).pipe(
    Effect.scoped,
    Effect.timeout("10 seconds"),
    Effect.catchTags({
      HttpClientError: ({ reason }) => Effect.fail(new NoAnswer({ why: reason._tag })),
      TimeoutError: () => Effect.fail(new NoAnswer({ why: "timed out" }))
    })
  )

const describe = (cause: Cause.Cause<LinkError>): string =>
  Result.match(Cause.findError(cause), {
    onSuccess: (error) => (error._tag === "BadStatus" ? `status ${error.status}` : `no answer (${error.why})`),
    onFailure: Cause.pretty
  })

const checkLinks = Effect.fnUntraced(function* (start: URL) {
  const group = yield* TaskGroup.make<void, LinkError>({ name: "links", concurrency: 8 })
  const foundOn = new Map<string, string>()

  const visit = (url: URL, page: string): Effect.Effect<void, LinkError | Cancelled, HttpClient.HttpClient> =>
    Effect.suspend(() => {
      if (url.origin !== start.origin || foundOn.has(url.href)) return Effect.void
      foundOn.set(url.href, page)
      const follow = Effect.forEach((link: URL) => visit(link, url.href), { discard: true })
      return group.add(Effect.flatMap(fetchLinks(url.href), follow), { label: url.href })
    })

  yield* visit(start, "the command line")
  const progress = yield* Effect.forkScoped(showProgress(group, () => foundOn.size))
  // `join` would fail with the errors. `partition` returns them, each with its label.
  const { failures, successes } = yield* group.partition
  yield* Fiber.join(progress)

  for (const { cause, label = "" } of failures) {
    yield* Console.log(`${label}: ${describe(cause)}, linked from ${foundOn.get(label)}`)
  }
  yield* Console.log(`${successes.length} good, ${failures.length} broken`)
  return failures.length
}, Effect.scoped)

const main = Effect.gen(function* () {
  const [argument] = process.argv.slice(2)
  if (argument === undefined) return yield* checkLinks(yield* sampleSite)
  const start = URL.parse(argument)
  if (start === null || !/^https?:$/.test(start.protocol)) {
    process.exitCode = 2
    return yield* Console.error("Usage: npm run example:links [http://host/page]")
  }
  if ((yield* checkLinks(start)) > 0) process.exitCode = 1
})

main.pipe(Effect.scoped, Effect.provide(FetchHttpClient.layer), NodeRuntime.runMain)
