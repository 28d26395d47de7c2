/**
 * A checkpoint's `status` says who will settle the checkpoint. Only this file changes it.
 *
 * | Status        | Meaning                                                                                    |
 * | ------------- | ------------------------------------------------------------------------------------------ |
 * | `"closed"`    | Not issued yet, or settled                                                                 |
 * | `"free"`      | Whoever has the checkpoint settles it: `fork`, `track`, `use` or the caller of `reserve`   |
 * | `"bound"`     | Its scope settles it, or else the failure of the fiber that took it                        |
 * | `"starting"`  | Still bound, but `use` was called and the effect of `use` has not started                  |
 * | `"handedOff"` | Another thread or process was given it, so a `use` that succeeds here settles nothing      |
 * | `"stopped"`   | The primitive has interrupted its fork                                                     |
 * | `"spared"`    | Its fork runs the drain that stops the other forks, and is not stopped with them           |
 *
 * | Transition      | From           | To            | When                                             |
 * | --------------- | -------------- | ------------- | ------------------------------------------------ |
 * | `markIssued`    | `"closed"`     | `"free"`      | The back end has issued the checkpoint           |
 * | `markBound`     | `"free"`       | `"bound"`     | `checkpoint()` or a claim has taken it           |
 * | `markUseCalled` | `"bound"`      | `"starting"`  | `use(effect)` is called                          |
 * | `markUseBegun`  | any but closed | `"free"`      | The effect of `use` starts                       |
 * | `markHandedOff` | any but closed | `"handedOff"` | It is shared with a thread, or made into a token |
 * | `markStopped`   | any but closed | `"stopped"`   | `cancel`, `"failFast"` or a drain stops its fork |
 * | `markSpared`    | `"free"`       | `"spared"`    | The grace period of its own fork's drain ends    |
 * | `markClosed`    | any            | `"closed"`    | It settles, or was refused                       |
 *
 * From any other status, a transition does nothing.
 */
export type Status = "closed" | "free" | "bound" | "starting" | "handedOff" | "stopped" | "spared"

/** Everywhere else, `status` is declared `readonly`. */
interface HasStatus {
  status: Status
}

export const markIssued = (checkpoint: HasStatus): void => {
  if (checkpoint.status === "closed") checkpoint.status = "free"
}

export const markBound = (checkpoint: HasStatus): void => {
  if (checkpoint.status === "free") checkpoint.status = "bound"
}

export const markUseCalled = (checkpoint: HasStatus): void => {
  if (checkpoint.status === "bound") checkpoint.status = "starting"
}

export const markUseBegun = (checkpoint: HasStatus): void => {
  if (checkpoint.status !== "closed") checkpoint.status = "free"
}

export const markHandedOff = (checkpoint: HasStatus): void => {
  if (checkpoint.status !== "closed") checkpoint.status = "handedOff"
}

export const markStopped = (checkpoint: HasStatus): void => {
  if (checkpoint.status !== "closed") checkpoint.status = "stopped"
}

export const markSpared = (checkpoint: HasStatus): void => {
  if (checkpoint.status === "free") checkpoint.status = "spared"
}

export const markClosed = (checkpoint: HasStatus): void => {
  checkpoint.status = "closed"
}
