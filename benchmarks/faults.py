"""Lose nothing, count nothing twice. Usage: faults [OBSERVATIONS [KILLS]]

Streams, groups and queries all run through the kills. A tenth of those come during an upgrade from format 1.
"""

import json
import sys
import tempfile
from pathlib import Path

from tests.rig import upgrades
from tests.rig.faults import compare

if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:3]]
    with tempfile.TemporaryDirectory() as folder:
        observations, kills = given + [1_000_000, 300][len(given) :]
        result = upgrades.compare(Path(folder, "upgrade"), 15 * kills, kills // 10)
        result |= compare(Path(folder), observations, kills - kills // 10)
    print(json.dumps(result, indent=2))
    sys.exit(
        not (
            result["same as undisturbed"]
            and result["upgraded as undisturbed"]
            and result["in order"]
            and result["sent"] == result["stored"]
            and not result["query steps miscounted"]
        )
    )
