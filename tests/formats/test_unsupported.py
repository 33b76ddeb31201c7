"""Files that pmud cannot read are named, not parsed as text."""

import uuid
import zipfile

import numpy as np
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

from pmud.base.errors import InputError
from pmud.cli import app


def write_workbook(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("xl/workbook.xml", "<workbook/>")


@pytest.mark.parametrize("command", ["estimate", "modes", "simulate"])
@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("a.txt", lambda path: path.write_bytes(b'\x02"FID","0143"\r"FID=SEL-351","0A1B"\r'), "SEL .* COMTRADE"),
        ("a.pqd", lambda path: path.write_bytes(uuid.UUID("4a111440-e49f-11cf-9900-505144494600").bytes_le), "PQDIF"),
        ("a.mat", lambda path: savemat(path, {"v": np.ones(9)}), "MATLAB .* CSV"),
        ("a.mat", lambda path: savemat(path, {"v": np.ones(9)}, format="4"), "MATLAB .* CSV"),
        ("a.tdms", lambda path: path.write_bytes(b"TDSm\x0e\0\0\0"), "TDMS.* CSV"),
        ("a.xlsx", write_workbook, "Excel .* CSV"),
    ],
)
def test_the_refusal_names_the_format_and_a_way_out(tmp_path, command, name, write, words):
    write(tmp_path / name)
    with pytest.raises(InputError, match=words):
        CliRunner().invoke(app, [command, str(tmp_path / name)], catch_exceptions=False)
