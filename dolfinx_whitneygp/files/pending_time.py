"""The records of the circuit that is learnt from runs alone."""

from dolfinx_whitneygp.files.schema import RECORDS, record

__all__ = ["record"]

RECORDS.update(
    {
        "StateMap": "centre half scale linear whitener leading process",
        "Resolvent": "law reference theta shortest longest least readout",
        "Learnt": "starts spread resolvent meters prescribed shares scalable",
        "DataStored": "capacity spread floor memory limit",
    }
)
