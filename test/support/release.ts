import { execFileSync, spawnSync } from "node:child_process"
import { mkdtempSync, rmSync, symlinkSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { root } from "./root.ts"

/** Version 1.0.0, whose processes may still be running when this version is deployed. */
const commit = "2f3d1bb"

/** Builds that commit in a temporary folder, against the installed Effect. */
export const buildRelease = () => {
  if (spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: root }).status !== 0) {
    throw new Error(`The rolling deploy tests build commit ${commit}, which is not here. Run "git fetch --unshallow".`)
  }
  const folder = mkdtempSync(join(tmpdir(), "effect-barriers-release-"))
  const files = ["src", "package.json", "tsconfig.json", "tsconfig.build.json"]
  execFileSync("git", ["archive", "--output", join(folder, "release.tar"), commit, ...files], { cwd: root })
  execFileSync("tar", ["-xf", "release.tar"], { cwd: folder })
  symlinkSync(join(root, "node_modules"), join(folder, "node_modules"), "junction")
  // It was checked when it was released, and checking is most of the time that a build takes.
  const build = ["node_modules/typescript/bin/tsc", "-p", "tsconfig.build.json", "--noCheck", "--declaration", "false"]
  execFileSync(process.execPath, [...build, "--declarationMap", "false"], { cwd: folder, encoding: "utf8" })
  return { dist: join(folder, "dist"), remove: () => rmSync(folder, { recursive: true, force: true }) }
}
