"""Add commits' results to the branch asv-results, and build the site from all that it holds."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

BRANCH = "asv-results"
RESULTS = Path(".asv/results")


def git(*words, check=True, **environment):
    settings = {"env": os.environ | environment, "stdout": subprocess.PIPE, "text": True}
    return subprocess.run(["git", *words], check=check, **settings).stdout.strip()


def asv(*words):
    return subprocess.run([sys.executable, "-m", "asv", *words], check=False).returncode


def on_results(index, *words):
    """Git on the results, with an index of their own, so that the checkout is not touched."""
    return git(f"--work-tree={RESULTS}", *words, GIT_INDEX_FILE=str(index))


def restore(index, remote):
    """Unpack the local and the remote branch, and return the commits that a new one must follow."""
    ours, theirs = f"refs/heads/{BRANCH}", f"refs/remotes/{remote}/{BRANCH}"
    git("fetch", "--quiet", remote, f"+{ours}*:{theirs}*", check=False)  # the branch may be new
    tips = git("for-each-ref", "--format=%(objectname)", ours, theirs).split()
    parents = git("merge-base", "--independent", *tips).split() if tips else []
    RESULTS.mkdir(parents=True, exist_ok=True)
    for parent in parents:
        on_results(index, "read-tree", parent)
        on_results(index, "checkout-index", "--all", "--force")
    return parents


def store(index, parents):
    on_results(index, "add", "--all", "--force", ":/")
    tree = on_results(index, "write-tree")
    if len(parents) == 1 and tree == git("rev-parse", f"{parents[0]}^{{tree}}"):
        commit = parents[0]
    else:
        has_name = git("config", "user.email", check=False)
        nameless = [] if has_name else ["-c", "user.name=asv", "-c", "user.email="]
        follows = [word for parent in parents for word in ("-p", parent)]
        subject = f"Add results up to {git('rev-parse', '--short', 'HEAD')}"
        commit = git(*nameless, "commit-tree", *follows, "-m", subject, tree)
    git("update-ref", f"refs/heads/{BRANCH}", commit)


def main():
    epilog = "Other arguments go to asv run."
    parser = argparse.ArgumentParser(description=__doc__, epilog=epilog, allow_abbrev=False)
    parser.add_argument("--commits", required=True, help="arguments of git rev-list")
    parser.add_argument("--machine", required=True, help="the name under which results add up")
    parser.add_argument("--remote", required=True)
    parser.add_argument("--push", action="store_true")
    given, others = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as folder:
        index, commits = Path(folder) / "index", Path(folder) / "commits"
        commits.write_text(git("rev-list", "--first-parent", *given.commits.split()) + "\n")
        parents = restore(index, given.remote)
        asv("machine", "--yes", "--machine", given.machine)
        # What did run is kept, even if a benchmark fails.
        settings = "--machine", given.machine, "--skip-existing-successful"
        failed = asv("run", *settings, *others, f"HASHFILE:{commits}")
        store(index, parents)
    if given.push:
        git("push", "--quiet", given.remote, BRANCH)
    sys.exit(asv("publish") or failed)


if __name__ == "__main__":
    main()
