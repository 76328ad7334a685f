"""Measures 10,000 tenants with issuers of their own, and 100,000 API keys. It fails if a target is missed."""

import argparse
import sys

from tenancy.api_keys import api_keys
from tenancy.hanging import hanging
from tenancy.life import life
from tenancy.scale import against_envoy, against_one_issuer
from tenancy.stage import Effort, staged
from tenancy.table import HEAD

PARTS = {"life": life, "speed": against_one_issuer, "hanging": hanging, "envoy": against_envoy, "keys": api_keys}
# A request waits 5 s for keys, and a fetch gives up after 10 s. Only the full run sees the attempts that follow.
FULL = Effort(turns=24, seconds=3, changes=3, hanging_seconds=12)
QUICK = Effort(turns=6, seconds=1, changes=1, hanging_seconds=7)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--quick", action="store_true", help="the same sizes and targets, with fewer samples")
    parser.add_argument("--no-peers", action="store_true", help="leave Envoy out")
    arguments, passed = parser.parse_args(), True
    print(HEAD)
    with staged(QUICK if arguments.quick else FULL) as stage:
        for name in (name for name in arguments.only if name != "envoy" or not arguments.no_peers):
            for row in PARTS[name](stage):
                print(row, flush=True)
                passed &= row.is_met
    print("\npassed" if passed else "\nFAILED")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
