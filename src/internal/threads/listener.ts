/**
 * Tells this thread of other threads' changes.
 *
 * A pending `Atomics.waitAsync` cannot be cancelled and does not keep the process alive. So a thread has at most one
 * for each cell, a timer that never fires holds the process open while a fiber is blocked, and a signal ends the wait
 * once nobody listens.
 */
import type { Cell } from "./cell.ts"

export interface Listener {
  refresh(): void
}

interface Station {
  readonly cell: Cell
  readonly listeners: Set<Listener>
  armed: boolean
  dismissed: boolean
}

const stations = new Map<bigint, Station>()

const refreshAll = ({ listeners }: Station): void => {
  for (const listener of Array.from(listeners)) listener.refresh()
}

/** Arms first and reads second, so that no change falls between the two. */
const tune = (station: Station): void => {
  const { cell, listeners } = station
  if (listeners.size === 0) {
    if (!station.armed) {
      if (stations.get(cell.id) === station) stations.delete(cell.id)
    } else if (!station.dismissed) {
      station.dismissed = true
      cell.signal()
    }
  } else if (!station.armed) {
    station.armed = true
    void cell.nextSignal().then(() => {
      station.armed = station.dismissed = false
      refreshAll(station)
      tune(station)
    })
    refreshAll(station)
  }
}

export const setListening = (cell: Cell, listener: Listener, listening: boolean): void => {
  const station = stations.get(cell.id) ?? { cell, listeners: new Set(), armed: false, dismissed: false }
  stations.set(cell.id, station)
  if (listening) station.listeners.add(listener)
  else station.listeners.delete(listener)
  // Later, because the caller is in the middle of a change.
  void Promise.resolve().then(() => {
    if (station.armed && listening) listener.refresh()
    tune(station)
  })
}

let blocked = 0
let keepAlive: ReturnType<typeof setInterval> | undefined

export const setBlocked = (isBlocked: boolean): void => {
  blocked += isBlocked ? 1 : -1
  if (isBlocked && blocked === 1) keepAlive = setInterval(() => {}, 2 ** 30)
  if (blocked === 0) clearInterval(keepAlive)
}
