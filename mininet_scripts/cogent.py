#!/usr/bin/env python3
"""Opens Cogent's 197 sites at the `mininet>` prompt. It takes the options of plain.py."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    os.execl(
        sys.executable, sys.executable, str(Path(__file__).with_name("plain.py")), "cogent", *sys.argv[1:]
    )
