"""PMUs with disturbance recorders, and the sags that fire them."""

from types import SimpleNamespace

import numpy as np

from pmud.archive.record import write_record
from tests.support.daemon import pmu_table
from tests.support.substation import Substation, block, native_source
from tests.support.waves import EPOCH_S, NS

BUS = {"name": "BUS1", "channels": [0, 1, 2], "rated": 7200, "trigger": [6000, 8000]}


def recording_pmu(station="NORTH", idcode=1, circuit=(BUS,), keys=None, **recorder):
    source = native_source(48000 + idcode)
    return pmu_table(source, station, idcode, circuit=list(circuit), recorder=recorder, **keys or {})


class Recording(Substation):
    def __init__(self, folder, *pmus, **keys):
        super().__init__(folder, list(pmus) or [recording_pmu()], **keys)
        self.folder, self.records = folder, []
        self.runtime.state.archive = SimpleNamespace(
            add_record=lambda record, on_written: self.records.append(record), conditions=lambda now_ns: ()
        )

    def spans_s(self):
        ends = [(each.blocks[0].start_ns, each.blocks[-1].end_ns) for each in self.records]
        return np.array(ends).reshape(-1, 2) / NS - EPOCH_S

    def written(self, place=0):
        write_record(self.folder, place, self.records[place])
        (path,) = self.folder.glob(f"records/*,{place}.cfg")
        return path


def sags(*spans_s):
    return lambda n: [block(n, magnitude=4000 if any(a <= n / 120 < b for a, b in spans_s) else 7200)]
