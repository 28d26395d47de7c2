// A progress display for any primitive: a bar on a terminal, and plain lines anywhere else.
import { Effect, Stream } from "effect"
import { Monitor, type Primitive } from "effect-barriers"

interface Output {
  readonly isTTY?: boolean
  readonly columns?: number
  write(text: string): unknown
}

const barWidth = 20

// A label is the user's text. Printable ASCII cannot move the cursor, and takes one column for each character.
const printable = (text: string): string => text.replace(/[^ -~]/gu, "?")

/** For work that is found as it goes, `total` is a function. */
export const showProgress = <E>(
  primitive: Primitive.Observable<E>,
  total: number | (() => number),
  output: Output = process.stdout
): Effect.Effect<void, E> =>
  Effect.suspend(() => {
    let lastTenth = -1
    const draw = ({ pending, remaining }: Primitive.Snapshot): void => {
      const all = typeof total === "number" ? total : total()
      const done = all - remaining
      const share = all === 0 ? 1 : done / all
      if (output.isTTY) {
        const bar = "#".repeat(Math.floor(share * barWidth)).padEnd(barWidth, "-")
        const line = `[${bar}] ${done}/${all} ${printable(pending[0]?.label ?? "")}`
        output.write(`\r\u001b[K${line.slice(0, (output.columns || 80) - 1)}`)
      } else if (Math.floor(share * 10) > lastTenth) {
        lastTenth = Math.floor(share * 10)
        output.write(`${done}/${all} done\n`)
      }
    }
    return Monitor.changes(primitive).pipe(
      Stream.runForEach((snapshot) => Effect.sync(() => draw(snapshot))),
      Effect.ensuring(Effect.sync(() => output.isTTY && output.write("\n")))
    )
  })
