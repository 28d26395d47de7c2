import { afterEach, assert, beforeEach, describe, it } from "@effect/vitest"
import { Effect } from "effect"
import { vi } from "vitest"
import { Delivery } from "../../../src/internal/store/delivery.ts"
import { Link } from "../../../src/internal/store/link.ts"
import { range } from "../../support/helpers.ts"

const tickMillis = 500

/** A link with an `outageLimit` of 30 seconds, on a fake clock. The test plays the server. */
const setUp = () => {
  const link = new Link(30_000, Effect.runFork)
  const pass = (millis) => {
    for (let passed = 0; passed < millis; passed += tickMillis) {
      vi.advanceTimersByTime(tickMillis)
      link.tick(tickMillis)
    }
  }
  /** `onCopy` gets each copy as it is made. By default the copy is sent at once. */
  const deliver = (onCopy = (copy) => copy.onSent(), rememberedMillis = 300_000) => {
    const seen = { copies: [] as Array<any>, end: undefined as unknown }
    const send = (copy) =>
      Effect.callback<string, any>((resume) => {
        seen.copies.push(copy)
        copy.reply = () => resume(Effect.succeed("reply"))
        copy.fail = (diagnosis) => resume(Effect.fail({ diagnosis, cause: diagnosis }))
        onCopy(copy)
        // Like a driver that cannot cancel a statement.
        return Effect.andThen(
          Effect.sync(() => (copy.isInterrupted = true)),
          Effect.never
        )
      })
    const onEnd = (end) => (seen.end = end._tag ?? end)
    new Delivery(link, { send, retriesFailures: true, rememberedMillis, onReply: onEnd, onNoReply: onEnd }).start()
    return seen
  }
  return { link, pass, deliver }
}

const waitsForConnection = () => {}

describe("a request on its way to a store", () => {
  beforeEach(() => void vi.useFakeTimers())
  afterEach(() => void vi.useRealTimers())

  it("is not sent again while it waits in the process, and has changed nothing when it is given up", () => {
    const { deliver, pass } = setUp()
    const request = deliver(waitsForConnection)
    pass(29_500)
    assert.isUndefined(request.end)
    pass(500)
    assert.deepStrictEqual([request.copies.length, request.end], [1, "NeverSent"])
    assert.deepInclude(request.copies[0], { isInterrupted: true, isSilent: false })
  })

  it("is not sent again while it queues for a second connection", () => {
    const { deliver, pass } = setUp()
    const request = deliver()
    request.copies[0].onQueued()
    pass(20_000)
    assert.lengthOf(request.copies, 1)
  })

  it("is replaced after silence, without waiting for the interruption of the silent copy", () => {
    const { deliver, pass } = setUp()
    const request = deliver()
    pass(2000)
    assert.deepInclude(request.copies[0], { isInterrupted: true, isSilent: true })
    request.copies[1].reply()
    assert.strictEqual(request.end, "reply")
  })

  it("is not silent while its commands are answered one after another", () => {
    const { deliver, pass } = setUp()
    const request = deliver()
    for (const _ of range(10)) {
      pass(1500)
      request.copies[0].onSent()
    }
    assert.lengthOf(request.copies, 1)
  })

  it("has four copies in a whole outage, and may have been applied unless they only read", () => {
    const { deliver, pass } = setUp()
    const [writing, reading] = [deliver(), deliver((copy) => copy.onSent({ mayApply: false }))]
    pass(30_000)
    assert.deepStrictEqual([writing.copies.length, writing.end, reading.end], [4, "MayBeApplied", "NeverSent"])
  })

  it("gets its reply from a store that takes three seconds, and the next request is sent only once", () => {
    const { deliver, pass } = setUp()
    const slowly = (copy) => {
      copy.onSent()
      setTimeout(() => copy.reply(), 3000)
    }
    const first = deliver(slowly)
    pass(5000)
    const second = deliver(slowly)
    pass(3000)
    assert.deepStrictEqual([first.end, first.copies.length, second.end, second.copies.length], ["reply", 2, "reply", 1])
  })

  for (const [place, onCopy] of [
    ["in the store", undefined],
    ["in the process", waitsForConnection]
  ] as const) {
    it(`is sent once and does not fail, however long a moving queue ${place} is`, () => {
      const { deliver, pass } = setUp()
      const requests = range(200).map(() => deliver(onCopy))
      for (const { copies } of requests) {
        pass(1000)
        copies[0].reply()
      }
      assert.isTrue(requests.every(({ copies, end }) => copies.length === 1 && end === "reply"))
    })
  }

  it("is replaced, and then given up, although later requests are answered", () => {
    const { deliver, pass } = setUp()
    const request = deliver()
    for (const _ of range(60)) {
      pass(500)
      deliver().copies[0].reply()
    }
    assert.deepStrictEqual([request.copies.length, request.end], [4, "MayBeApplied"])
  })

  it("does not take a stall of its own process for silence or an outage", () => {
    const { deliver, pass } = setUp()
    const request = deliver()
    vi.advanceTimersByTime(60_000)
    pass(500)
    request.copies[0].reply()
    assert.deepStrictEqual([request.copies.length, request.end], [1, "reply"])
  })

  it("is not sent again once the store may have forgotten it", () => {
    const { deliver, pass } = setUp()
    const request = deliver(undefined, 1000)
    pass(2000)
    assert.deepStrictEqual([request.copies.length, request.end], [1, "MayBeApplied"])
  })

  it("has changed nothing if every copy was refused, but may have if one was silent first", () => {
    const { deliver, pass } = setUp()
    const refuse = (copy) => {
      copy.onSent()
      copy.fail("refused for now")
    }
    const refused = deliver(refuse)
    const silentFirst = deliver((copy) => (performance.now() < 1000 ? copy.onSent() : refuse(copy)))
    pass(31_000)
    assert.deepStrictEqual([refused.end, silentFirst.end], ["Refused", "MayBeApplied"])
  })
})
