"""What the name of a field or a column suggests that it is for. All such names are listed here.

They come in three grades. The `*_KEYS` are read in JSON with no settings, so adding one would rename live channels.
The `*_HEADERS` settle the matter in a table. A `Kind` is only a hint, which the values must support.
"""

import functools
import re


@functools.lru_cache(maxsize=16384)
def words_of(name: str) -> tuple[str, ...]:
    """The words of a path's last part, without a unit in brackets.

    >>> words_of("meta/devEUI"), words_of("Tag name"), words_of("OPCQuality (raw)")
    (('dev', 'eui'), ('tag', 'name'), ('opc', 'quality'))
    """
    last = re.sub(r"(?<=.)[(\[].*", "", name[:200]).rpartition("/")[2]
    return tuple(
        re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", last).casefold())
    )


class Kind:
    """Names that match a pattern, whatever their letter case and however their words are parted."""

    def __init__(self, pattern: str) -> None:
        self._pattern = re.compile(pattern)

    def __contains__(self, name: str) -> bool:
        return bool(self._pattern.fullmatch("".join(words_of(name))))


TIME_KEYS = ("time", "timestamp", "ts", "Time", "Timestamp", "TS", "TIME", "TIMESTAMP")
ARRIVAL_KEY = "tst"  # as `mosquitto_sub -F %j` writes
VALUE_KEYS = ("value", "Value", "val", "v")
ITEM_NAME_KEYS = ("channel", "name", "parameter", "tag", "key", "id")  # in an item of an array
LINE_NAME_KEYS = ("channel", "topic", "name", "metric", "series")  # in a line of a file
QUALITY_KEYS = frozenset(
    ("quality", "Quality", "q", "qc", "StatusCode", "statusCode", "good", "Good", "valid", "stale", "status", "Status")
)

_TIMES = "time|timestamp|datetime|date|ts|epoch"
_CLOCKS = "zeit|uhrzeit|heure|hora|время|час|utc"
_DATES = "datum|дата"
_VALUES = "reading|wert|valeur|valor|значение|значення"
_CHANNELS = "channel|series|metric|parameter|tag|topic|field|measurement|variable|signal|point|kanal|канал|параметр"
_PLACES = "site|station|equipment|device|host"

TIME_HEADERS = re.compile(rf"#? ?_?(?:unix|epoch)?[ _]?(?:{_TIMES}|t|unix)(?:[ _(\[].*)?")
TIME_IN_HEADER = re.compile(rf"(?:^|[^a-zа-яії])(?:{_TIMES}|{_CLOCKS}|{_DATES}|zeitstempel|fecha)(?:$|[^a-zа-яії])")
CLOCK_HEADERS = re.compile(f"time|{_CLOCKS}|hhmm|hr?mn|klo|tid")
VALUE_HEADERS = frozenset(f"value|_value|val|{_VALUES}".split("|"))
CHANNEL_HEADERS = frozenset(f"{_CHANNELS}|name|sensor".split("|"))
SOURCE_HEADERS = frozenset(_PLACES.split("|"))

_IDS = "id|eui|uid|uuid|guid|addr|address|serial|serialnumber|sn|mac|imei|no|nr|num|number|name|key|code|alias|path|ref"
_SOURCES = (
    f"{_PLACES}|dev|sensor|meter|asset|machine|probe|logger|instrument|thing|slave|plc|module|"
    "location|gerät|anlage|устройство|датчик|станция|пристрій"
)
_MEASURES = (
    f"{_CHANNELS}|param|measure|datapoint|item|entity|property|attribute|resource|register|display|messstelle|messpunkt"
)

SOURCE = Kind(f"(?:end)?(?:{_SOURCES})(?:{_IDS})?")
MEASURE = Kind(f"(?:{_MEASURES})(?:{_IDS})?|name|key|n|label|alias")
OPAQUE_ID = Kind(
    "id|uid|uuid|guid|sn|serial|serialnumber|mac|imei|(?:b|full|mb|reg|slave)?addr|address|.*eui|"
    "(?:node|unit|gateway|gw|client|object|obj|source|writer|datasetwriter|publisher|group|user|app|application|tenant|"
    "tx|rx|bus|port|slot|rack|line|type|model|product|session|data|stream|record|row|system|project|org)(?:id|uid|uuid)"
)
HARDWARE_ID = Kind(".*eui|mac|sn|serial|serialnumber|imei")
LASTING_ID = Kind("id|uid|addr|address|(?:node|unit|object|source)id")
SEQUENCE = Kind(
    "(?:msg|message|packet|frame|event|sample|rec|record|row|scan|request|correlation|deduplication|transaction|trace|batch)"
    "(?:id|no|nr|num|number|seq|index|counter)|"
    "(?:seq|.*sequence)(?:id|no|nr|num|number)?|record|fcnt|mid|row|#|unnamed0"
)
# These may number the records, or their sources, or be a measurement.
NUMBERING = Kind(
    "no|nr|num|number|[a-z]*(?:index|idx)|table|result|ch|chan|node|from|src|phase|port|slot|pin|unit|line"
)
DESCRIPTION = Kind(
    "(?:data|value|msg|message|payload|metric|item)?type|(?:schema|protocol|format|api|fw|firmware|major|minor)?version|ver|"
    "(?:low|high|lo|hi|min|max|upper|lower|eng)(?:limit|range|eu|low|high)|precision|decimals|scale|interval|qos|retain|"
    "is[a-z]*value|substituted|annotated|historical|namespace|namespaceindex|fport|statedetail|qualitydetail|qx"
)
VALUE = Kind(
    "(?:double|float|int|integer|long|numeric|number|num|bool|boolean|scaled|eng|current|present|last|tag|var|measured|"
    f"measure|sensor|data|metric|point)?(?:value|val)|v|pv|body|messwert|{_VALUES}"
)
LESSER_VALUE = Kind("state|data|result|measurement|y|payload|amount")
TIME = Kind(
    f".*(?:time|stamp|date|epoch|zeit|время|час|{_DATES})"
    "(?:utc|local|ms|us|ns|s|sec|millis|unix|iso|raw|int|str|string)?|"
    "t|ts|tst|tm|dt|at|tsms|clock|unix|utc|when|last(?:changed|updated|seen|reported|update)|"
    "(?:created|received|updated|measured|recorded|published|observed|reported|sampled|collected)(?:at|on)?|"
    "origin|sent|start|stop|end|(?:timein)?(?:seconds|secs|sec)|secondspastepoch"
)
RELAYED_TIME = Kind(
    ".*(?:server|receiv|rx|publish|sent|arriv|insert|ingest|enqueue|local|boot|creat|start|stop|end$|ns).*"
)
NANOSECONDS = Kind("ns|nanos|nanoseconds?|nanosecs?|nsecs?|offsetinnanos|tvnsec")
SUBSECOND = Kind("ms|msec|millis|milliseconds?|millitm|us|frac|fraction|sample|subsecond")
UNIT = Kind("(?:eng|engineering|value)?(?:units?|uom)(?:ofmeasure|ofmeasurement|abbreviation|symbol)?|u|eu|einheit")
QUALITY = Kind(
    "(?:opc|data|value|tag|i)?(?:quality|qual)(?:code|flag|id)?|q|qc|statuscode|validity|(?:data)?integrity|qualität|качество|"
    "(?:is)?(?:good|valid|bad|stale|invalid|questionable|ok)|success"
)
PLAIN_QUALITY = Kind(".*quality.*|qc|statuscode|validity|qualität|качество")
STATUS = Kind("status|state|flags?|symbol|err|error|errorcode")


def is_identifier(name: str) -> bool:
    """Whether a field is named as one that says which device or which tag a reading is of."""
    words = words_of(name)
    keyed = len(words) > 1 and words[-1] in ("id", "uid", "uuid", "guid", "eui", "name")
    return name not in SEQUENCE and (keyed or name in SOURCE or name in MEASURE or name in OPAQUE_ID)


@functools.lru_cache(maxsize=65536)
def may_identify(field: str) -> bool:
    """Whether a number under this name may be an id. A bare `signal` or `meter` is as likely a measurement."""
    bare = field.rpartition("/")[2].casefold()
    return is_identifier(field) and bare not in ("signal", "meter", "n", "measurement", "measure", "point", "probe")
