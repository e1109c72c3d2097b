"""The coatcheck command: it runs the binary that a wheel carries."""

import os
import subprocess
import sys
from pathlib import Path


def main() -> None:
    binary = Path(__file__).parent / "bin" / ("coatcheck.exe" if os.name == "nt" else "coatcheck")
    if not binary.exists():
        sys.exit("coatcheck: this package was installed from source, and has no binary: install a wheel")
    if os.name == "nt":  # there, exec would return to the shell at once
        sys.exit(subprocess.call([binary, *sys.argv[1:]]))
    os.execv(binary, ["coatcheck", *sys.argv[1:]])


if __name__ == "__main__":
    main()
