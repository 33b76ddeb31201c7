import pytest

from pmud.base.errors import InputError
from pmud.base.files import _models_in
from pmud.c37118 import decode, encode
from pmud.config.plan import load_plan
from pmud.config.schema import Settings
from pmud.core.wiring import diagnose
from pmud.estimation.bank import SHIPPED
from tests.support.daemon import pmu_table, pmud, write_config
from tests.support.needs import ROOT
from tests.support.substation import native_source

EXAMPLE = (ROOT / "config/openpmu.toml").read_text()


@pytest.mark.parametrize(
    "path", [*ROOT.glob("config/**/*.toml"), *ROOT.glob("deploy/docker/*.toml")], ids=lambda path: path.name
)
def test_every_example_loads(path):
    assert load_plan(path).streams


def test_every_key_is_in_the_manual():
    def keys(model):
        for name, field in model.model_fields.items():
            yield field.alias or name
            yield from (key for inner in _models_in(field.annotation) for key in keys(inner))

    manual = (ROOT / "docs/configuration.md").read_text()
    assert [key for key in keys(Settings) if f"`{key}`" not in manual and f"{key}]" not in manual] == []


def test_check_prints_channels_and_latency():
    result = pmud("check", ROOT / "config/openpmu.toml")
    assert (
        result.returncode == 0 and "BUS1 VA, BUS1 VB, BUS1 VC, BUS1 V1" in result.stdout and "20.8 ms" in result.stdout
    )


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_bad_file_gives_one_message_and_status_two(tmp_path, command):
    (tmp_path / "a.toml").write_text(EXAMPLE.replace("time_error_us", "time_eror_us"))
    result = pmud(command, tmp_path / "a.toml")
    assert result.returncode == 2
    assert (
        result.stderr
        == f"pmud: {tmp_path}/a.toml: pmu[0].source.time_eror_us: unknown key; did you mean 'time_error_us'?\n"
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nominal_hz = 60", "nominal_hz = 55", "pmu[0].nominal_hz: it should be 50 or 60"),
        ("nominal_hz = 60", "", "pmu[0].nominal_hz: missing"),
        ("idcode = 7\nrate", "idcode = 65535\nrate", "stream[0].idcode"),
        ("rate = 60", "rate = 25", "stream[0]: rate: a rate of 25 does not divide"),
        ('rate = 60\nclass = "P"', 'rate = 5\nclass = "M"', "class M at 60 Hz has banks for"),
        ('class = "P"', 'bank = "p50"', "bank: p50 is for a 50 Hz grid"),
        ('class = "P"', 'bank = "nowhere.json"', "no such bank"),
        ('class = "P"', 'pmus = ["NORHT"]', "did you mean 'NORTH'"),
        ('class = "P"', 'phasors = ["BUS2.A"]', "phasors: 'BUS2.A' names nothing"),
        ('class = "P"', 'format = "integer"', "`rated` or `full_scale`"),
        ('class = "P"', 'transport = "spontaneous"', "send_to"),
        ('class = "P"', 'allow = ["the office"]', "allow[0]: 'the office' is not an address"),
        ('class = "P"', 'tls = { certificate = "a", key = "b" }', "tls: cannot load"),
        ('"127.0.0.1:4712"', '"0.0.0.0:4712"\ntransport = "udp"', "allow: missing"),
        ('"127.0.0.1:4712"', '"127.0.0.1:9712"', "used twice"),
        ('"127.0.0.1:4712"', '"4712"', "not HOST:PORT"),
        ("[0, 1, 2]", "[0, 1]", 'wiring = "line-to-line"'),
        ("[0, 1, 2]", "[0, 1, 1]", "channel 1 is used twice"),
        ("# scale = 0.01", "scale = nan #", "finite"),
        ('type = "udp"', 'type = "serial"', "device: missing"),
        ('format = "openpmu"', 'format = "daqopen"', "a udp source takes"),
        ("[[stream]]", "[stream]", "double brackets"),
        ('"NORTH"', "NORTH", "line 8"),
    ],
)
def test_each_mistake_names_its_key(tmp_path, old, new, message):
    (tmp_path / "a.toml").write_text(EXAMPLE.replace(old, new))
    with pytest.raises(InputError) as caught:
        load_plan(tmp_path / "a.toml")
    assert message in str(caught.value) and "a.toml" in str(caught.value)


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-8", "\n")])
@pytest.mark.parametrize("name", ["Plzeň", "Zu\u0308rich"])
def test_a_name_is_taken_as_it_was_written(tmp_path, encoding, newline, name):
    (tmp_path / "a.toml").write_bytes(EXAMPLE.replace("NORTH", name).replace("\n", newline).encode(encoding))
    assert list(load_plan(tmp_path / "a.toml").pmus) == [name]


@pytest.mark.parametrize(
    ("name", "encoding"), [("Plzeň", "cp1250"), ("Süd", "cp1252"), ("NORTH", "utf-16"), ("NORTH", "utf-16-be")]
)
def test_a_file_that_is_not_utf8_is_refused(tmp_path, name, encoding):
    (tmp_path / "a.toml").write_bytes(EXAMPLE.replace("NORTH", name).encode(encoding))
    with pytest.raises(InputError, match="must be UTF-8"):
        load_plan(tmp_path / "a.toml")


def stream_of(tmp_path, pmus, **keys):
    (stream,) = load_plan(write_config(tmp_path / "a.toml", pmu=pmus, stream=[{"idcode": 1, **keys}])).streams.values()
    return stream


def test_defaults_are_loopback_and_one_frame_a_cycle(tmp_path):
    stream = stream_of(tmp_path, [pmu_table(nominal_hz=50)])
    assert (stream.config.rate, str(stream.settings.listen), stream.config.pmus[0].format) == (50, "127.0.0.1:4712", 15)


def test_the_user_chooses_phasors_and_analogs_and_cfg3_tells_the_truth(tmp_path):
    circuits = [
        {"name": "A long name for a feeder", "kind": "current", "channels": [3]},
        {"name": "BUS1", "channels": [0, 1, 2]},
    ]
    pmu = pmu_table(circuit=circuits, location={"latitude": 45.5, "longitude": -73.5})
    keys = {"phasors": ["BUS1.neg", "A"], "analogs": ["rocod", "NORTH.BUS1.B.frequency"], "class": "M", "rate": 30}
    stream = stream_of(tmp_path, [pmu], **keys)
    (described,) = decode(encode(type(stream.config)(**{**vars(stream.config), "kind": 3}))).pmus
    assert [(each.name, each.component) for each in described.phasors] == [
        ("BUS1 V2", 2),
        ("A long name f IA", 4),
        ("BUS1 VA", 4),
    ]
    assert [each.name for each in described.analogs] == ["BUS1 ROCOD", "BUS1 VB FREQ"]
    assert (described.performance_class, described.window_us, described.group_delay_us) == ("M", 275_000, 137_500)
    assert (described.latitude, described.longitude, described.elevation_m) == (45.5, -73.5, float("inf"))


def test_a_users_bank_is_found_beside_the_configuration(tmp_path):
    (tmp_path / "mine.json").write_text((SHIPPED / "m60-60.json").read_text().replace("m60-60", "mine"))
    assert stream_of(tmp_path, [pmu_table()], bank="mine.json").members[0].output.bank.name == "mine"


def test_a_stream_too_large_for_one_frame_is_refused_with_the_remedy(tmp_path):
    circuits = [{"name": f"C{k}", "channels": [0, 1, 2]} for k in range(20)]
    with pytest.raises(InputError, match="Split the PMUs over several streams"):
        stream_of(tmp_path, [pmu_table(native_source(20000 + k), f"S{k}", k + 1, circuit=circuits) for k in range(45)])


@pytest.mark.parametrize(
    ("degrees", "fault"),
    [
        ((10, -110, 130), None),
        ((10, 130, -110), "reversed rotation"),
        ((190, -110, 130), "phase A inverted"),
        ((0, 60, 120), "phase B inverted"),
        ((0, -120, -60), "phase C inverted"),
        ((0, -61, -121), "reversed rotation and phase B inverted"),
        ((0, -150, 150), None),
    ],
)
def test_wiring_mistakes_are_recognised(degrees, fault):
    assert diagnose([(100, angle / 57.3) for angle in degrees]) == fault
    assert (
        diagnose([(magnitude, angle / 57.3) for magnitude, angle in zip((100, 100, 5), degrees, strict=True)]) is None
    )
