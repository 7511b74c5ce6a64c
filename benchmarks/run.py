"""Rerun studies, and write their tables to the manual's appendix in docs/appendix/.

The exit status is 1 if a target is missed, and 2 if a study cannot run.
"""

import argparse
import importlib
import importlib.metadata
import os
import shutil
import sys
import time
import traceback
import warnings
from pathlib import Path
from types import ModuleType

from threadpoolctl import threadpool_limits

FOLDERS = ["evidence", "speed"]
# Each study's name, and the folder that holds it.
STUDIES = {
    file.stem: folder
    for folder in FOLDERS
    for file in sorted((Path(__file__).parent / folder).glob("[!_]*.py"))
}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"studies: {' '.join(STUDIES)}")
    parser.add_argument("names", nargs="*", help="studies, `evidence` or `speed`; by default all")
    parser.add_argument(
        "--tiny",
        action="store_true",
        help="only check that the studies run: draw two samples, judge nothing and write nothing",
    )
    parser.add_argument("--without-r", action="store_true", help="skip the studies that need R")
    parser.add_argument(
        "--samples",
        type=float,
        default=1,
        metavar="MULTIPLE",
        help="draw this multiple of each study's samples; the page says so",
    )
    parser.add_argument("--jobs", type=int, help="processes for simulations; by default all cores")
    arguments = parser.parse_args()
    if unknown := sorted(set(arguments.names) - {*STUDIES, *FOLDERS}):
        parser.error(f"there is no study {unknown[0]!r}. Choose among: {', '.join(STUDIES)}.")
    if not 0 < arguments.samples < float("inf"):
        parser.error("--samples must be a positive number, such as 0.5 or 2.")
    if arguments.jobs is not None and arguments.jobs < 1:
        parser.error("--jobs must be 1 or more.")
    return arguments


def what_is_missing(study: ModuleType) -> str | None:
    """Return how to install what the study needs, or None if it has all of that."""
    for package in getattr(study, "PEERS", []):
        try:
            importlib.metadata.version(package)
        except importlib.metadata.PackageNotFoundError:
            return f'It needs {package}. Run pip install -e ".[benchmarks]".'
    if getattr(study, "NEEDS_R", False) and not shutil.which("Rscript"):
        return "It needs Rscript with glmnet and rms. Install them, or pass --without-r."
    return None


def run(name: str, study: ModuleType, arguments: argparse.Namespace) -> list[str]:
    """Print the study's page as it is made, write it, and return its missed targets."""
    from shared import pages
    from shared.findings import Target

    blocks, targets, start = [], [], time.perf_counter()

    def add(block: str) -> None:
        blocks.append(block)
        print(block, end="\n\n", flush=True)

    add(pages.heading(study, 1))
    for part in study.PARTS:
        add(pages.heading(part, 2))
        own_targets = []
        for finding in part():
            if isinstance(finding, Target):
                own_targets.append(finding)
            else:
                add(finding.markdown())
        if own_targets:
            add(pages.targets_table(own_targets))
        targets += own_targets
    if not targets:
        raise ValueError(f"The study {name!r} states no target.")
    command = f"python benchmarks/run.py {name}"
    command += f" --samples {arguments.samples:g}" * (arguments.samples != 1)
    peers, needs_r = getattr(study, "PEERS", []), getattr(study, "NEEDS_R", False)
    add(pages.provenance(command, time.perf_counter() - start, peers, needs_r))
    if arguments.tiny:
        return []
    (pages.APPENDIX / f"{name}.md").write_text("\n\n".join(blocks) + "\n", encoding="utf8")
    pages.write_index()
    return [f"{name}: {own.statement}. Found {own.measured}." for own in targets if not own.is_met]


def main() -> int:
    arguments = parse_arguments()
    # shared/effort.py reads these when it is imported, which is why no study is imported yet.
    os.environ["STUDY_IS_TINY"] = str(int(arguments.tiny))
    os.environ["STUDY_SAMPLES"] = str(arguments.samples)
    os.environ["STUDY_JOBS"] = str(arguments.jobs or (1 if arguments.tiny else -1))
    wanted = arguments.names or FOLDERS
    names = [name for own in wanted for name, folder in STUDIES.items() if own in (name, folder)]
    ran, missed, broken = 0, [], []
    for name in dict.fromkeys(names):
        try:
            study = importlib.import_module(f"{STUDIES[name]}.{name}")
            if arguments.without_r and getattr(study, "NEEDS_R", False):
                continue
            if remedy := what_is_missing(study):
                broken.append(f"{name}: {remedy}")
                continue
            with warnings.catch_warnings(), threadpool_limits(1):
                warnings.simplefilter("ignore")
                missed += run(name, study, arguments)
            ran += 1
        except Exception as error:  # One broken study should not cost the others their hours.
            traceback.print_exc()
            broken.append(f"{name}: {error!r}")
    judged = "Targets are not judged at this size" if arguments.tiny else None
    print(f"Studies that ran: {ran}. {judged or f'Missed targets: {len(missed)}'}.")
    print(*(f"MISSED {own}" for own in missed), *(f"FAILED {own}" for own in broken), sep="\n")
    return 2 if broken else 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
