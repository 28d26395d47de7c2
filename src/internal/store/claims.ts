/** Turns a checkpoint into a token, and a token back into a checkpoint. */
import type * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import type { Checkpoint } from "../../Checkpoint.ts"
import type { StoreError } from "../../Errors.ts"
import { bindToFiber } from "../core/binding.ts"
import { CheckpointImpl, handOff } from "../core/checkpointImpl.ts"
import { Handle } from "../core/handle.ts"
import { checkOptions, configure } from "../input.ts"
import { counterRules } from "../rules/counterRules.ts"
import { ClaimedCheckpoint } from "./claimedCheckpoint.ts"
import { checkMillis, type Client } from "./client.ts"
import { formatToken, type Token } from "./names.ts"
import { PerClient } from "./perClient.ts"
import { Session } from "./session.ts"
import { StoreBackend } from "./storeBackend.ts"
import type { StoreCheckpoints } from "./storeCheckpoints.ts"
import { roles } from "./target.ts"

/**
 * A claim does not join, so it knows neither the kind nor the policy. The store applies the real rules. `unknownRules`
 * only give messages their title, as in `Checkpoint of "deploy"`, and let the work know which checkpoint encloses it.
 */
const unknownRules = { ...counterRules("Checkpoint of"), changes: {}, nests: true }

/** A process's claims on one primitive share a handle, and so a session and a lease. */
interface Claims {
  readonly handle: Handle<void, StoreError>
  readonly checkpoints: StoreCheckpoints
}

const sharedClaims = new PerClient<Claims>()

const claimsOn = (client: Client, { instance, name }: Token): Claims => {
  const key = `${instance} ${name}`
  const known = sharedClaims.get(client, key)
  if (known !== undefined) return known
  const config = configure(unknownRules, { name })
  const session = new Session(client, { name, title: config.title, instance, role: roles.claims })
  const backend = new StoreBackend<void>(config, session)
  const claims = { handle: new Handle(backend), checkpoints: backend.checkpoints }
  session.onActiveChanged = (isActive) => sharedClaims.offerWhile(isActive, client, key, claims)
  return claims
}

/** Yields nothing if the token's checkpoint has settled. */
export const claim = (client: Client, token: Token): Effect.Effect<Checkpoint<StoreError> | undefined, StoreError> =>
  Effect.withFiber((fiber) => {
    const { checkpoints, handle } = claimsOn(client, token)
    const claiming = checkpoints.claim(token.checkpoint, ({ epoch, label }) =>
      new ClaimedCheckpoint(handle, label, fiber).open(epoch)
    )
    return Effect.map(claiming, (checkpoint) => {
      if (checkpoint === undefined) return undefined
      bindToFiber(checkpoint, fiber)
      checkpoint.watchNextFork(fiber)
      return checkpoint
    })
  }).pipe(Effect.uninterruptible)

export const makeToken = (
  checkpoint: Checkpoint<StoreError>,
  options: { readonly claimWithin?: Duration.Input | undefined } | undefined
): Effect.Effect<string, StoreError> =>
  Effect.suspend(() => {
    if (!(checkpoint instanceof CheckpointImpl && checkpoint.handle.backend instanceof StoreBackend)) {
      throw new TypeError("Distributed.token: expected a checkpoint of a primitive from Distributed")
    }
    const { checkpoints, session } = checkpoint.handle.backend
    const within = checkOptions(options)?.claimWithin
    // To the store, 0 means that there is no time limit for the claim.
    const claimMillis = within === undefined ? 0 : checkMillis("Distributed.token: claimWithin", within)
    return Effect.map(checkpoints.handOff(checkpoint, claimMillis), (id) => {
      handOff(checkpoint)
      checkpoint.handle.checkpoints.remove(checkpoint)
      return formatToken({ name: session.target.name, instance: session.instance, checkpoint: id })
    })
  }).pipe(Effect.uninterruptible)
