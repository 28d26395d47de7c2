// The page and its Web Workers.
import { check, party } from "./checks.js"

if (typeof document === "undefined") {
  self.addEventListener("message", ({ data }) => party(data))
} else {
  const startWorker = (data) => {
    const worker = new Worker("/browser.js", { type: "module" })
    worker.postMessage(data)
    return worker
  }
  globalThis.result = check(startWorker).then(() => "passed", String)
}
