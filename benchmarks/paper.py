"""The paper's examples in a short run of their demo: ``python -m benchmarks.paper KERNEL``."""

import sys

from benchmarks.measure import record, run_demo


def main(kernel: str) -> None:
    """Measure and record."""
    demo = run_demo("paper", "--kernel", kernel, "--steps", "300", "--bilevel-steps", "30")
    rows = {
        name: {
            "field": report.field_error,
            "flux": max(report.flux_error.values()),
            "coverage": min(report.coverage.values()),
            "bounded": demo["bounded"][name],
        }
        for name, report in demo["reports"].items()
    }
    record(f"paper_{kernel}", rows)


if __name__ == "__main__":
    main(sys.argv[1])
