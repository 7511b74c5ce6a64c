"""Write a file of each kind in the current format, with its numbers, for later releases to open.

Run it once, from the repository's root, just before a release that raises the format:

    PYTHONPATH=tests python tests/storage/write_saved.py

It refuses to replace a folder that exists. `test_derived_results.py` opens every such folder.
"""

import json
import warnings

from test_derived_results import SAVED, derived_results, numbers

from nbcreg.storage.archive import FORMAT_VERSION

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    results = derived_results()
    folder = SAVED / f"format{FORMAT_VERSION}"
    folder.mkdir()
    for name, result in results.items():
        result.save(folder / f"{name}.nbc")
    # As text, since standard JSON has no NaN or infinity.
    expected = {name: list(map(str, numbers(result))) for name, result in results.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
    print(f"Wrote {len(results)} files to {folder}")
