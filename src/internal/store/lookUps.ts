/**
 * Callers that need the same look-up at the same time share it.
 *
 * They share only a call that is still queued. One that has been sent may have been answered before the later caller
 * came, and so before a change which that caller knows of.
 */
import type { Client } from "./client.ts"
import { PerClient } from "./perClient.ts"
import { Session } from "./session.ts"
import type { Target } from "./target.ts"

const sessions = new PerClient<Session>()

/**
 * The session for everyone who asks this `question` about the target. Submit to it at once, since it is shared only
 * while it is active. The target's role must be one that `sharesCalls`.
 */
export const lookUpSession = (client: Client, question: string, target: Target): Session => {
  const key = JSON.stringify([question, target.name, target.title, target.instance])
  const active = sessions.get(client, key)
  if (active !== undefined) return active
  const session = new Session(client, target)
  session.onActiveChanged = (isActive) => sessions.offerWhile(isActive, client, key, session)
  return session
}
