import { execFileSync, spawnSync } from "node:child_process"
import { mkdtempSync, rmSync, symlinkSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { root } from "./root.ts"

/** The releases whose processes may still be running when this version is deployed. */
const commits = { "1.0.0": "2f3d1bb", "1.1.0": "3963e52" }

export type Version = keyof typeof commits

/** Throws where the releases cannot be built: in a shallow clone, in a downloaded archive, and without git. */
export const findReleases = () => {
  for (const [version, commit] of Object.entries(commits)) {
    if (spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: root }).status === 0) continue
    throw new Error(
      `Version ${version} is built from commit ${commit}, which is not here. ` +
        `Use a full git clone, or run "git fetch --unshallow" in a shallow one.`
    )
  }
}

/** Builds a release in a temporary folder, against the installed Effect. */
export const buildRelease = (version: Version) => {
  findReleases()
  const folder = mkdtempSync(join(tmpdir(), "effect-barriers-release-"))
  const files = ["src", "package.json", "tsconfig.json", "tsconfig.build.json"]
  execFileSync("git", ["archive", "--output", join(folder, "release.tar"), commits[version], ...files], { cwd: root })
  execFileSync("tar", ["-xf", "release.tar"], { cwd: folder })
  symlinkSync(join(root, "node_modules"), join(folder, "node_modules"), "junction")
  // It was checked when it was released, and checking is most of the time that a build takes.
  const build = ["node_modules/typescript/bin/tsc", "-p", "tsconfig.build.json", "--noCheck", "--declaration", "false"]
  execFileSync(process.execPath, [...build, "--declarationMap", "false"], { cwd: folder, encoding: "utf8" })
  return { dist: join(folder, "dist"), remove: () => rmSync(folder, { recursive: true, force: true }) }
}
