import * as Effect from "effect/Effect"

/**
 * A back end's answer: at once in process, or an Effect that awaits the store's reply. Either way the work has
 * already begun, so a caller that cannot wait may drop the answer.
 */
export type SyncOrEffect<A extends string | boolean, E> = A | Effect.Effect<A, E>

/** Whether the answer is still to come. An immediate answer is never an object. */
export const isAwaited = <A extends string | boolean, E>(answer: SyncOrEffect<A, E>): answer is Effect.Effect<A, E> =>
  typeof answer === "object"

/** `Effect.flatMap` for an answer. With an immediate one, `next` runs in the same step. */
export const after = <A extends string | boolean, E, B, E2, R>(
  answer: SyncOrEffect<A, E>,
  next: (value: A) => Effect.Effect<B, E2, R>
): Effect.Effect<B, E | E2, R> => (isAwaited(answer) ? Effect.flatMap(answer, next) : next(answer))

/** What an `onExitPrimitive` handler returns for an answer: the Effect to await, or nothing. */
export const finishing = <E>(answer: SyncOrEffect<boolean, E>): Effect.Effect<void, E> | undefined =>
  isAwaited(answer) ? answer : undefined
