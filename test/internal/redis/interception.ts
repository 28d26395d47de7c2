import { Effect } from "effect"
import { using, wrappedStore } from "../../support/redisSuite.ts"

export const topic = "imports"
export const indexOf = ({ prefix }) => `${prefix}:{topic:${topic}}:due`
/** What a call of the index's script does. */
export const actionOf = (command) => (command[3]?.endsWith(":due") ? command[4] : undefined)

/** A store whose commands go through `around`. */
export const intercepting = (server) => (settings, around) =>
  using(
    wrappedStore(
      server.url,
      settings,
      (send) =>
        (...call) =>
          Effect.suspend(() => around(send(...call), call))
    )
  )
