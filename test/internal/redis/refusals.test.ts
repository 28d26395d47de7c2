import { assert } from "@effect/vitest"
import { Cause, Effect, Fiber, Option, Result, Stream } from "effect"
import { RedisError } from "effect/persistence/Redis"
import * as Distributed from "effect-barriers/Distributed"
import { randomUUID } from "node:crypto"
import { park, storeFailure } from "../../support/helpers.ts"
import { scopedProxy } from "../../support/proxy.ts"
import { storeAt } from "../../support/redis.ts"
import { describeWithRedis, storeTests, summaryOf, useRedis, using, wrappedStore } from "../../support/redisSuite.ts"

const onGroup = (prepare) => (name) => Effect.flatMap(Distributed.waitGroup(name), prepare)
const onCheckpoint = (prepare) => onGroup((group) => Effect.flatMap(group.reserve({ label: "job" }), prepare))
const onLatch = (change) => (name) => Effect.map(Distributed.countdownLatch(name, 2), change)

/** Each prepares a primitive, and returns one change to it. */
const changes: Record<string, (name: string) => Effect.Effect<any, any, any>> = {
  countDown: onLatch((latch) => latch.countDown),
  countDownOnce: onLatch((latch) => latch.countDownOnce("key")),
  reserve: onLatch((latch) => latch.reserve()),
  cancel: onLatch((latch) => latch.cancel("stop")),
  checkIn: onCheckpoint((checkpoint) => Effect.succeed(checkpoint.checkIn)),
  fail: onCheckpoint((checkpoint) => Effect.succeed(checkpoint.fail(Cause.fail("no")))),
  token: onCheckpoint((checkpoint) => Effect.succeed(Distributed.token(checkpoint, { claimWithin: "1 hour" }))),
  claim: onCheckpoint((checkpoint) => Effect.map(Distributed.token(checkpoint), Distributed.claim)),
  reset: onGroup((group) => Effect.as(group.reserve(), group.reset(3))),
  arrive: (name) => Effect.map(Distributed.barrier(name, 1), ({ wait }) => wait)
}

/** Makes every change while `refusing` is in force. Yields the errors, having checked that each tells the truth. */
const errorsUnder = Effect.fnUntraced(function* (refusing, refused, directly) {
  const prepared = yield* Effect.forEach(Object.entries(changes), ([name, prepare]) =>
    Effect.all({ name: Effect.succeed(name), change: refused(prepare(name)), before: directly(summaryOf(name)) })
  )
  const attempts = Effect.forEach(prepared, ({ change }) => Effect.result(refused(change)), {
    concurrency: "unbounded"
  })
  const results = yield* Effect.scoped(Effect.andThen(refusing, attempts))
  const errors: Record<string, any> = {}
  for (const [index, { before, name }] of prepared.entries()) {
    const [result, after] = [results[index], yield* directly(summaryOf(name))]
    if (Result.isSuccess(result)) continue
    const { message, reason } = (errors[name] = result.failure as any)
    assert.oneOf(reason._tag, ["Unavailable", "OutcomeUnknown"], message)
    // A handle that gets an error gives up its lease with its next poll, which may have come by now.
    const { failures } = yield* directly(Distributed.inspect(name))
    const hasLapsed = failures.some(({ cause }) => Cause.pretty(cause).includes("The lease expired"))
    if (reason._tag === "Unavailable" && !hasLapsed) assert.deepStrictEqual(after, before, message)
  }
  return errors
})

const redisError = (message: string) => new RedisError({ cause: new Error(message) })

/** How Redis 7.2 and Valkey word it. Redis 7.0 says "The user executing the script can't run this command". */
const aclFailure = (command: string) =>
  `ERR ACL failure in script: User app has no permissions to run the '${command}' command script: ${"0".repeat(40)}, on @user_script:1.`

describeWithRedis("when an ACL denies something", { concurrent: true }, () => {
  const server = useRedis()
  const test = storeTests(server)
  const options = { lease: "1 hour", outageLimit: 1000 }

  const makeUser = Effect.fnUntraced(function* (command, ...rules) {
    const user = randomUUID()
    const allow = (...more) => command("ACL", "SETUSER", user, ...more)
    yield* allow("on", "nopass", "allkeys", "allchannels", "+@all", ...rules)
    const denying = (name) => Effect.acquireRelease(allow(`-${name}`), () => allow(`+${name}`) as Effect.Effect<void>)
    return { url: server.url.replace("//", `//${user}:any@`), denying }
  })

  const commands =
    "time exists unlink pexpireat hget hmget hset hsetnx hdel zadd zrem zrange zscore zremrangebyrank evalsha"
  for (const denied of commands.split(" ")) {
    test(
      `without ${denied.toUpperCase()}, "Nothing changed" is true and nothing is Corrupt`,
      options,
      function* (tools) {
        const { denying, url } = yield* makeUser(tools.command)
        yield* errorsUnder(denying(denied), yield* using(storeAt(url, tools.settings)), tools.directly)
      }
    )
  }

  for (const denied of ["time", "pexpireat", "zadd"]) {
    test(`the same holds without ${denied.toUpperCase()} in the words of Valkey`, options, function* (tools) {
      const { denying, url } = yield* makeUser(tools.command)
      const reword = (error) =>
        /can't run this command/.test(error.cause.message) ? redisError(aclFailure(denied)) : error
      const store = wrappedStore(
        url,
        tools.settings,
        (send) =>
          (...command) =>
            Effect.mapError(send(...command), reword)
      )
      assert.isNotEmpty(yield* errorsUnder(denying(denied), yield* using(store), tools.directly))
    })
  }

  for (const denied of ["time", "pexpireat", "hset"]) {
    test(
      `a user who loses ${denied.toUpperCase()} after the start cannot create a primitive, and leaves no keys`,
      options,
      function* (tools) {
        const { denying, url } = yield* makeUser(tools.command)
        const refused = yield* using(storeAt(url, tools.settings))
        yield* denying(denied)
        yield* storeFailure("Unavailable", refused(Distributed.countdownLatch(tools.name, 1)))
        assert.deepStrictEqual(yield* tools.keys, [])
      }
    )
  }

  for (const denied of ["hset", "hdel", "zrem"]) {
    test(
      `a check-in that is refused ${denied.toUpperCase()} leaves no wait hanging`,
      { lease: 1000 },
      function* (tools) {
        const { denying, url } = yield* makeUser(tools.command)
        const join = Distributed.waitGroup(tools.name)
        const checkpoint = yield* (yield* (yield* using(storeAt(url, tools.settings)))(join)).reserve()
        yield* Effect.scoped(Effect.andThen(denying(denied), Effect.exit(checkpoint.checkIn)))
        const result = yield* Effect.result((yield* join).wait)
        if (Result.isFailure(result)) assert.notStrictEqual((result.failure as any).reason._tag, "Corrupt")
      }
    )
  }

  test("list fails without CLUSTER, since it could miss other nodes", options, function* (tools) {
    const denied = Effect.fail(redisError("NOPERM this user has no permissions to run the 'cluster|slots' command"))
    const store = wrappedStore(
      server.url,
      tools.settings,
      (send) =>
        (...command) =>
          command[0] === "CLUSTER" ? denied : send(...command)
    )
    yield* storeFailure("Unavailable", (yield* using(store))(Stream.runCollect(Distributed.list())))
  })

  test("Valkey's refusal of TIME is Unavailable, and is quoted", options, function* ({ name, settings }) {
    let isDenied = false
    const deny =
      (send) =>
      (...command) =>
        isDenied ? Effect.fail(redisError(aclFailure("time"))) : send(...command)
    const refused = yield* using(wrappedStore(server.url, settings, deny))
    const latch = yield* refused(Distributed.countdownLatch(name, 1))
    isDenied = true
    for (const use of [latch.countDown, latch.wait, refused(Distributed.waitGroup("new"))]) {
      assert.include((yield* storeFailure("Unavailable", use)).message, "no permissions to run the 'time' command")
    }
  })

  test("a user without channels still waits, by polling", {}, function* ({ command, name, settings }) {
    const { url } = yield* makeUser(command, "resetchannels")
    const [here, there] = yield* Effect.replicateEffect(using(storeAt(url, settings)), 2)
    const latch = yield* here(Distributed.countdownLatch(name, 1))
    const token = yield* Distributed.token(yield* latch.reserve())
    const waiter = yield* park(latch)
    yield* Effect.andThen(Option.getOrThrow<any>(yield* there(Distributed.claim(token))).checkIn, Fiber.join(waiter))
  })
})

describeWithRedis("when Redis refuses writes", () => {
  const server = useRedis()
  const test = storeTests(server)
  const command = (...args) => Effect.promise(() => server.command(...args))
  const setting = (name, value) =>
    Effect.acquireRelease(command("CONFIG", "SET", name, value), () => command("CONFIG", "SET", name, 0))

  const conditions = {
    OOM: setting("maxmemory", 1),
    NOREPLICAS: setting("min-replicas-to-write", 1),
    // Its primary is out of reach, so it keeps its data.
    READONLY: Effect.gen(function* () {
      const primary = yield* scopedProxy(server.port)
      primary.goDown()
      yield* Effect.acquireRelease(command("REPLICAOF", "127.0.0.1", new URL(primary.url).port), () =>
        command("REPLICAOF", "NO", "ONE")
      )
    })
  }

  for (const [reason, refusing] of Object.entries(conditions)) {
    test(`${reason} until the outage limit is Unavailable, and says so`, { lease: "1 hour" }, function* (tools) {
      const refused = yield* using(storeAt(server.url, { ...tools.settings, outageLimit: 500 }))
      const errors = yield* errorsUnder(refusing, refused, tools.directly)
      assert.containsAllKeys(errors, ["countDown", "reserve"])
      for (const error of Object.values<any>(errors)) {
        assert.strictEqual(error.reason._tag, "Unavailable", error.message)
        assert.include(error.message, reason)
        assert.notInclude(error.message, "has not answered")
      }
    })

    test(`a change outlasts a short ${reason}, and counts once`, {}, function* ({ name, settings }) {
      let onRefusal = () => {}
      const notice =
        (send) =>
        (...args) =>
          Effect.tapError(send(...args), () => Effect.sync(onRefusal))
      const latch = yield* (yield* using(wrappedStore(server.url, settings, notice)))(
        Distributed.countdownLatch(name, 2)
      )
      const refusal = new Promise<void>((resolve) => (onRefusal = resolve))
      const [, fiber] = yield* Effect.scoped(
        Effect.all([refusing, Effect.forkDetach(latch.countDown), Effect.promise(() => refusal)])
      )
      yield* Fiber.join(fiber)
      assert.strictEqual(yield* latch.count, 1)
    })
  }

  for (const refusal of ["OOM command not allowed when used memory > 'maxmemory'.", aclFailure("time")]) {
    test(`"${refusal.slice(0, 15)}" after a lost reply is OutcomeUnknown`, { outageLimit: 500 }, function* (tools) {
      let step: "whole" | "losing" | "refusing" = "whole"
      const wrap =
        (send) =>
        (...args) => {
          if (step === "whole") return send(...args)
          if (step === "refusing") return Effect.fail(redisError(refusal))
          step = "refusing"
          return Effect.andThen(send(...args), Effect.fail(redisError("Socket closed unexpectedly")))
        }
      const refused = yield* using(wrappedStore(server.url, tools.settings, wrap))
      const latch = yield* refused(Distributed.countdownLatch(tools.name, 2))
      step = "losing"
      yield* storeFailure("OutcomeUnknown", latch.countDown)
    })
  }

  test("remove works on a full Redis", { outageLimit: 1000, lease: "1 hour" }, function* ({ keys, name, settings }) {
    const producer = yield* using(storeAt(server.url, settings))
    const group = yield* producer(Distributed.waitGroup(name))
    yield* Effect.all([group.reserve(), Effect.exit(group.track(Effect.fail("no"))), conditions.OOM])
    assert.deepStrictEqual([yield* Distributed.remove(name), yield* keys], [true, []])
  })

  test("remove works on a full Redis when a deadline has passed", { outageLimit: 1000 }, function* ({ keys, name }) {
    const produce = Effect.flatMap(Distributed.waitGroup(name), (group) =>
      Effect.flatMap(group.reserve(), (checkpoint) => Distributed.token(checkpoint, { claimWithin: 100 }))
    )
    yield* Effect.all([Effect.scoped(produce), conditions.OOM, Effect.sleep(150)])
    assert.deepStrictEqual([yield* Distributed.remove(name), yield* keys], [true, []])
  })
})
