// Finds a site's broken links, eight requests at a time. Run: npm run example:links [url]
//
// Each link is an item of a stream, whose task adds the new links it finds. Links to other sites are left alone. With
// no URL, it checks a small site of its own.
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import { Console, Data, Effect, Result, Stream } from "effect"
import { TaskGroup } from "effect-barriers"
import { FetchHttpClient, HttpClient } from "effect/http"
import { withProgress } from "./progress.ts"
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

const describe = (error: LinkError): string =>
  error._tag === "BadStatus" ? `status ${error.status}` : `no answer (${error.why})`

const checkLinks = Effect.fnUntraced(function* (start: URL) {
  const foundOn = new Map([[start.href, "the command line"]])

  const checked = TaskGroup.stream(
    [start.href],
    Effect.fnUntraced(function* (url, add) {
      // A broken link is a result like any other, so it does not stop the stream.
      const links = yield* Effect.result(fetchLinks(url))
      if (Result.isFailure(links)) return { url, error: links.failure }
      for (const { href, origin } of links.success) {
        if (origin !== start.origin || foundOn.has(href)) continue
        foundOn.set(href, url)
        yield* add(href)
      }
      return { url }
    }),
    { concurrency: 8 }
  )
  const shown = withProgress(checked, ({ url }, index) => ({ done: index + 1, total: foundOn.size, label: url }))
  const broken = yield* shown.pipe(
    Stream.filter((link) => link.error !== undefined),
    Stream.runCollect
  )

  for (const { error, url } of broken) yield* Console.log(`${url}: ${describe(error)}, linked from ${foundOn.get(url)}`)
  yield* Console.log(`${foundOn.size - broken.length} good, ${broken.length} broken`)
  return broken.length
})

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
