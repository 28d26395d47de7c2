/**
 * A contender prepares a share of its work untimed, and returns the function to time. Contenders take turns in a
 * rotating order, and a ratio is taken within each turn so that drift in the machine cancels out.
 */
import { appendFileSync } from "node:fs"
import { Bench } from "tinybench"

const turns = Number(process.env.BENCH_TURNS ?? 15)
const warmUpTurns = 3

/**
 * Milliseconds for each contender and turn. Where contenders leave old garbage behind (`retains`), a full collection
 * comes between them. That also discards optimized code, so a warm-up follows it.
 */
export const race = async (
  contenders: Record<string, (share: number) => any>,
  { count = turns, retains = false } = {}
) => {
  const names = Object.keys(contenders)
  const samples = Object.fromEntries(names.map((name) => [name, [] as Array<number>]))
  for (let turn = -warmUpTurns; turn < count; turn++) {
    const bench = new Bench({ iterations: 1, time: 0, warmup: false, throws: true })
    for (const index of names.keys()) {
      const name = names.at((index + turn) % names.length)!
      let timed
      const beforeEach = async () => {
        globalThis.gc!({ type: retains ? "major" : "minor" })
        if (retains) await (await contenders[name](0.2))()
        timed = await contenders[name](1)
      }
      const afterEach = () => void (timed = undefined)
      bench.add(name, async () => timed(), { async: true, beforeEach, afterEach })
    }
    for (const task of await bench.run()) if (turn >= 0) samples[task.name].push((task.result as any).latency.mean)
  }
  return samples
}

export const quantile = (values: Array<number>, share: number) =>
  values.toSorted((a, b) => a - b)[Math.round((values.length - 1) * share)]

const quartiles = (above: Array<number>, below: Array<number>) => {
  const ratios = above.map((value, turn) => value / below[turn])
  return [0.25, 0.5, 0.75].map((share) => quantile(ratios, share))
}

/** The median of the ratios, with their quartiles. */
export const ratio = (above: Array<number>, below: Array<number>) => {
  const [low, median, high] = quartiles(above, below).map((value) => value.toFixed(2))
  return `${median}x (${low} to ${high})`
}

export const line = (name: string, millis: Array<number>, note = "") =>
  console.log(`  ${name.padEnd(36)}${quantile(millis, 0.5).toPrecision(4).padStart(9)} ms   ${note}`)

/** Prints each contender's time as a multiple of the first one's. */
export const compare = async (title: string, contenders: Record<string, (share: number) => any>, options?) => {
  const samples = Object.entries(await race(contenders, options))
  console.log(title)
  const [[, first]] = samples
  for (const [name, millis] of samples) line(name, millis, millis === first ? "" : ratio(millis, first))
  const { BENCH_NAME, BENCH_RATIOS } = process.env
  for (const [rival, millis] of BENCH_RATIOS ? samples.slice(1) : []) {
    appendFileSync(BENCH_RATIOS!, `${JSON.stringify([BENCH_NAME, rival, quartiles(millis, first)])}\n`)
  }
}
